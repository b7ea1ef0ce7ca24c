//! The widths of number that the networks can multiply in, and which of them this processor has.

use std::fmt;
use std::str::FromStr;

/// Voiceprints made with one serve with the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    Fp32,
    Bf16,
    /// For the speaker network alone, whose ranges have been measured.
    Int8,
}

impl Precision {
    /// The fastest first.
    const ALL: [Self; 3] = [Self::Int8, Self::Bf16, Self::Fp32];

    /// Those that this processor has instructions for, the fastest first. Emulation would be slower than fp32.
    pub fn available() -> impl Iterator<Item = Self> {
        // These can bar libtorch from the instructions, and its kernel would then abort the process.
        let is_barred = ["ONEDNN_MAX_CPU_ISA", "DNNL_MAX_CPU_ISA"].iter().any(|name| std::env::var_os(name).is_some());
        Self::ALL.into_iter().filter(move |it| *it == Self::Fp32 || (!is_barred && it.has_instructions()))
    }

    /// The tests have a kernel of their own for 8 bits.
    #[cfg(test)]
    pub(crate) fn testable() -> impl Iterator<Item = Self> {
        std::iter::once(Self::Int8).chain(Self::available().filter(|it| *it != Self::Int8))
    }

    /// The default.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Fp32)
    }

    /// What a network with no measured ranges runs in, when this one is chosen.
    pub(crate) fn floating(self) -> Self {
        if self == Self::Int8 { Self::available().find(|it| *it != Self::Int8).unwrap_or(Self::Fp32) } else { self }
    }

    fn has_instructions(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Int8 => is_x86_feature_detected!("avx512vnni"),
            #[cfg(target_arch = "x86_64")]
            Self::Bf16 => is_x86_feature_detected!("avx512bf16"),
            _ => self == Self::Fp32,
        }
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["fp32", "bf16", "int8"][*self as usize])
    }
}

impl FromStr for Precision {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match Self::ALL.into_iter().find(|it| it.to_string().eq_ignore_ascii_case(text)) {
            Some(named) if Self::available().any(|it| it == named) => Ok(named),
            Some(Self::Int8) => Err("this processor has no AVX-512 VNNI instructions, or ONEDNN_MAX_CPU_ISA is set"),
            Some(_) => Err("this processor has no bf16 instructions, or ONEDNN_MAX_CPU_ISA is set"),
            None => Err("expected fp32, bf16 or int8"),
        }
    }
}
