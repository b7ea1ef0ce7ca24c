//! What concerns the library as a whole.

use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect, munmap};

/// The version that tch is written for.
pub const LIBTORCH: &str = "2.15.0";

unsafe extern "C" {
    /// From torch/csrc/inductor/aoti_torch/c/shim.h. The three highest octets are the version.
    safe fn aoti_torch_abi_version() -> u64;
}

/// Tensors come from the C library's allocator, which keeps what they free until it is told.
pub(crate) fn release_freed_memory() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            safe fn malloc_trim(kept: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}

/// Of the library that is loaded.
pub fn libtorch_version() -> String {
    let [major, minor, patch, ..] = aoti_torch_abi_version().to_be_bytes();
    format!("{major}.{minor}.{patch}")
}

/// libtorch writes its kernels into memory and then runs them. Where that is forbidden, it crashes without a word.
pub(crate) fn check_that_kernels_can_be_compiled() -> std::io::Result<()> {
    const LENGTH: usize = 4096;
    // SAFETY: the mapping is new and private, and nothing else knows its address.
    unsafe {
        let page = mmap_anonymous(std::ptr::null_mut(), LENGTH, ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE)?;
        let outcome = mprotect(page, LENGTH, MprotectFlags::READ | MprotectFlags::WRITE | MprotectFlags::EXEC);
        munmap(page, LENGTH)?;
        Ok(outcome?)
    }
}

/// libtorch keeps kernels for every input length that it meets, and no two utterances are equally long.
///
/// # Safety
/// It sets environment variables, so no other thread may be running.
pub unsafe fn bound_libtorch_caches() {
    for name in ["ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"] {
        if std::env::var_os(name).is_none() {
            // SAFETY: the caller's promise.
            unsafe { std::env::set_var(name, "32") };
        }
    }
}
