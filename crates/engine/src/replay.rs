//! Recognises a recording that has been heard before, though shifted, cut, at another gain or through another codec.
//!
//! After Haitsma and Kalker (2002): each bit says whether the difference between two neighbouring bands rose or fell.
//! Nobody says a phrase twice with the same fine movements of pitch, and a codec leaves the large ones alone.

use std::fmt;
use std::sync::{Arc, LazyLock};

use realfft::{RealFftPlanner, RealToComplex};

use voxverify_audio::Clip;

use crate::fbank::hann;
use crate::silero::CHUNK;

const WINDOW: usize = 512;
const HOP: usize = 80;
/// In hops.
const LAG: usize = 3;
/// Bands of two bins, from 310 to 1340 Hz, where speech stands furthest above noise and coding error.
const FIRST_BIN: usize = 20;
/// Of a new frame's 32 bits, only those with the largest movements are compared.
const RELIABLE_BITS: usize = 12;
/// A stretch gains for each frame and loses for each wrong bit; it breaks even at 27% wrong.
const GAIN: i16 = 33;
const PER_WRONG_BIT: i16 = 10;
const PER_SILENT_FRAME: i16 = 6;
/// Fresh speech by the same person has reached 300. A third of a second of the same recording reaches this.
const SAME_RECORDING: i16 = 480;
/// The same words in the same delivery have reached 720. Two thirds of a second of the same recording reach this.
const BEYOND_DOUBT: i16 = 2 * SAME_RECORDING;
/// Where a stretch has been found, the frames around it at the same alignment need agree only this well, over this
/// many remembered frames on each side. Unrelated sounds have half their bits wrong.
const MOST_WRONG_NEARBY: f32 = 0.36;
const NEARBY: usize = 10;

static FFT: LazyLock<Arc<dyn RealToComplex<f32>>> = LazyLock::new(|| RealFftPlanner::new().plan_fft_forward(WINDOW));

/// Every 10 ms, the bits and which of them are reliable. Both are zero where there is no speech.
#[derive(Clone, Default)]
pub struct Trace(Arc<[(u32, u32)]>);

impl Trace {
    /// `speaking` has an entry for each chunk of the signal.
    pub(crate) fn new(signal: &[f32], speaking: &[bool]) -> Self {
        let hann: Vec<f32> = (0..WINDOW).map(|n| hann(n, WINDOW)).collect();
        let mut frame = FFT.make_input_vec();
        let mut spectrum = FFT.make_output_vec();
        let mut scratch = FFT.make_scratch_vec();
        let mut bands = |samples: &[f32]| {
            frame.iter_mut().zip(samples).zip(&hann).for_each(|((out, sample), weight)| *out = sample * weight);
            FFT.process_with_scratch(&mut frame, &mut spectrum, &mut scratch).expect("the FFT made these buffers");
            let band =
                |n: usize| spectrum[FIRST_BIN + 2 * n..][..2].iter().map(|bin| bin.norm_sqr()).sum::<f32>().sqrt();
            std::array::from_fn::<f32, 33, _>(band)
        };
        let frames: Vec<[f32; 33]> = signal.windows(WINDOW).step_by(HOP).map(&mut bands).collect();
        let power = |bands: &[f32; 33]| bands.iter().map(|band| band * band).sum::<f32>();
        let faintest = frames.iter().map(power).fold(0.0, f32::max) / 3000.0;
        let bits = |(index, run): (usize, &[[f32; 33]])| {
            let (before, after) = (&run[0], &run[LAG]);
            if !speaking[(index * HOP + WINDOW / 2) / CHUNK] || power(before).min(power(after)) <= faintest {
                return (0, 0);
            }
            let movements: [f32; 32] = std::array::from_fn(|n| (after[n + 1] - after[n]) - (before[n + 1] - before[n]));
            let least = *movements.map(f32::abs).select_nth_unstable_by(32 - RELIABLE_BITS, f32::total_cmp).1;
            let word = |bit: &dyn Fn(f32) -> bool| {
                movements.iter().fold(0, |word, &movement| word << 1 | u32::from(bit(movement)))
            };
            (word(&|movement| movement > 0.0), word(&|movement| movement.abs() >= least))
        };
        Self(frames.windows(LAG + 1).enumerate().map(bits).collect())
    }

    /// Every second frame's bits, little-endian: 200 octets a second, from which no sound can be made.
    pub fn remembered(&self) -> Vec<u8> {
        let frames = self.0.iter().step_by(2).skip_while(|(_, reliable)| *reliable == 0);
        frames.flat_map(|(bits, _)| bits.to_le_bytes()).collect()
    }

    /// Whether some stretch of this is a stretch of that.
    pub fn repeats(&self, remembered: &[u8]) -> bool {
        let (bits, reliable): (Vec<u32>, Vec<u32>) = self.0.iter().copied().unzip();
        share_a_stretch(&bits, &reliable, remembered)
    }

    /// The parts of this that are in any of those, if there are some.
    pub fn repetition<'a>(&self, remembered: impl IntoIterator<Item = &'a [u8]>) -> Option<Repetition> {
        let mut repetition = Repetition { frames: vec![false; self.0.len()], best_worth: 0 };
        for old in remembered.into_iter().filter(|old| self.repeats(old)) {
            let old: Vec<u32> = words(old).collect();
            let later_in_old = (1..old.len()).flat_map(|skipped| [(0, skipped), (1, skipped)]);
            for (first, skipped) in (0..self.0.len()).map(|first| (first, 0)).chain(later_in_old) {
                self.mark(first, &old[skipped..], &mut repetition);
            }
        }
        repetition.frames.contains(&true).then_some(repetition)
    }

    /// For one alignment: `old` begins at the frame `first`.
    fn mark(&self, first: usize, old: &[u32], repetition: &mut Repetition) {
        let pairs = || self.0.iter().skip(first).step_by(2).zip(old);
        let stretches = pairs().scan(0_i16, |worth, (&(bits, reliable), &old)| {
            *worth = worth.saturating_add(worth_of(bits, reliable, old)).max(0);
            Some(*worth)
        });
        let Some(best) = stretches.max().filter(|&best| best >= SAME_RECORDING) else { return };
        repetition.best_worth = repetition.best_worth.max(best);
        let wrong = |(&(bits, reliable), &old): (&(u32, u32), &u32)| {
            (old != 0 && reliable != 0).then(|| ((old ^ bits) & reliable).count_ones() as f32 / RELIABLE_BITS as f32)
        };
        let wrong: Vec<Option<f32>> = pairs().map(wrong).collect();
        for place in 0..wrong.len() {
            let nearby = || wrong[place.saturating_sub(NEARBY)..wrong.len().min(place + NEARBY + 1)].iter().flatten();
            let compared = nearby().count();
            if compared >= NEARBY / 2 && nearby().sum::<f32>() <= MOST_WRONG_NEARBY * compared as f32 {
                repetition.frames.iter_mut().skip(first + 2 * place).take(2).for_each(|frame| *frame = true);
            }
        }
    }
}

/// What a trace shares with remembered ones.
pub struct Repetition {
    /// For each frame of the trace, whether it was heard before.
    frames: Vec<bool>,
    best_worth: i16,
}

impl Repetition {
    /// Whether some stretch matches better than a practised speaker can match their own words.
    pub fn is_beyond_doubt(&self) -> bool {
        self.best_worth >= BEYOND_DOUBT
    }

    /// How much of the trace was heard before, from 0 to 1.
    pub fn share(&self) -> f32 {
        self.frames.iter().filter(|&&is_repeated| is_repeated).count() as f32 / self.frames.len() as f32
    }

    /// The clip that the trace was made from, as what was heard before and what was not.
    pub fn split(&self, clip: &Clip) -> (Clip, Clip) {
        let mut repeated = Vec::new();
        let mut fresh = Vec::new();
        for (hop, samples) in clip.samples().chunks(HOP).enumerate() {
            let frame = hop.saturating_sub((WINDOW / HOP + LAG) / 2).min(self.frames.len() - 1);
            if self.frames[frame] { &mut repeated } else { &mut fresh }.extend(samples);
        }
        (Clip::new(repeated), Clip::new(fresh))
    }
}

fn words(remembered: &[u8]) -> impl Iterator<Item = u32> {
    remembered.as_chunks().0.iter().map(|&octets| u32::from_le_bytes(octets))
}

/// What one frame adds to a stretch.
#[inline(always)]
fn worth_of(bits: u32, reliable: u32, old: u32) -> i16 {
    let wrong = ((old ^ bits) & reliable).count_ones() as i16;
    if old == 0 || reliable == 0 { -PER_SILENT_FRAME } else { GAIN.wrapping_sub(PER_WRONG_BIT.wrapping_mul(wrong)) }
}

/// For every alignment at once, keeps the worth of the best stretch that ends at the present remembered frame.
#[multiversion::multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+avx512vpopcntdq", "x86_64+avx2"))]
fn share_a_stretch(bits: &[u32], reliable: &[u32], remembered: &[u8]) -> bool {
    let (mut before, mut now) = (vec![0_i16; bits.len() + 2], vec![0_i16; bits.len() + 2]);
    for old in words(remembered) {
        let mut best = 0;
        for (((worth, earlier), bits), reliable) in now[2..].iter_mut().zip(&before).zip(bits).zip(reliable) {
            *worth = earlier.saturating_add(worth_of(*bits, *reliable, old)).max(0);
            best = best.max(*worth);
        }
        if best >= SAME_RECORDING {
            return true;
        }
        std::mem::swap(&mut before, &mut now);
    }
    false
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Trace({})", self.0.len())
    }
}
