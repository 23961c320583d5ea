//! How much freed memory the allocator keeps.
#![allow(
    unsafe_code,
    reason = "no safe wrapper reaches the allocator's settings"
)]

/// Gives large blocks back as they are freed. Left alone, glibc keeps 15 MB a core after packing.
pub fn return_large_blocks() {
    set_thresholds(512 << 10, 1 << 20);
}

/// Gives back what is free now, and from then on reuses blocks of a page's size, since faulting
/// them in anew costs as much as receiving them.
pub fn reuse_large_blocks() {
    set_thresholds(1 << 20, 8 << 20);
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes an integer, and releases only memory that is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}

#[cfg_attr(not(target_env = "gnu"), allow(unused_variables))]
fn set_thresholds(mapped_from: i32, trimmed_from: i32) {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes two integers, and touches only the allocator's own settings.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, mapped_from);
        nix::libc::mallopt(nix::libc::M_TRIM_THRESHOLD, trimmed_from);
    }
}
