//! Lets one portable binary use what the processor that it runs on can do.
//!
//! A hot loop is wrapped as `tuned(|| …)`. It is then compiled twice, for any x86-64 processor and for those with
//! AVX2, and the right one is picked at run time. A loop that jumps around a large table calls [`prefetch`] for the
//! entry that it will need [`AHEAD`] rows later, so that it waits for many cache misses at once. None of this changes
//! a result.

/// Runs `work` compiled for AVX2 and the bit instructions if this processor has them.
/// Mark the closure `#[inline(always)]`, and whatever it calls, or only the baseline is compiled.
#[inline(always)]
pub fn tuned<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn modern<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt")
        {
            // SAFETY: every feature that `modern` enables was detected just above.
            return unsafe { modern(work) };
        }
    }
    work()
}

/// Enough prefetches to cover the latency of memory.
pub const AHEAD: usize = 64;

/// Into the second-level cache, which allows more requests at once than the first.
#[inline(always)]
pub fn prefetch<T>(target: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch of any address changes nothing that a program can see.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(target.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = target;
}

/// A table for random access, on huge pages where the system grants them: small ones would miss the TLB.
pub fn large_table<T: Clone>(value: T, length: usize) -> Vec<T> {
    let mut table = Vec::<T>::with_capacity(length);
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let start = table.as_mut_ptr().cast::<u8>();
        let skipped = start.align_offset(HUGE_PAGE);
        let bytes = (length * size_of::<T>()).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
        if bytes > 0 {
            // SAFETY: the range lies within the allocation, and this advice does not change its contents.
            unsafe { libc::madvise(start.add(skipped).cast(), bytes, libc::MADV_HUGEPAGE) };
        }
    }
    table.resize(length, value);
    table
}
