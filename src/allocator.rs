//! The command's allocator: mimalloc, with large blocks of zeros that take no memory until used.
//!
//! Stripe buffers come and go by the megabyte. The system's allocator hands each back to the
//! kernel, and faulting the next one in costs more than encoding it.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

/// fuser gives each thread a buffer of more zeros than this, and a request touches a few of them.
/// mimalloc would write them all, wherever it had used a part of the block before.
const MOST_WRITTEN_ZEROS: usize = 16 << 20;

/// In huge pages, the part-used buffers of many threads take three times the memory.
pub fn avoid_huge_pages() {
    // SAFETY: this call takes no pointer, and only sets a flag of the process.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize) };
}

pub struct Allocator;

// SAFETY: every block is mimalloc's, which frees and resizes a block whatever size was asked for.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.realloc(block, layout, new_size) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let pages = (layout.size() > MOST_WRITTEN_ZEROS)
            .then(|| layout.align_to(rustix::param::page_size()).map(|it| it.pad_to_align()));
        let Some(Ok(pages)) = pages else {
            // SAFETY: the caller's promises are passed on.
            return unsafe { MiMalloc.alloc_zeroed(layout) };
        };
        // SAFETY: the size is not zero, and the block is whole pages that nothing else uses.
        unsafe {
            let block = MiMalloc.alloc(pages);
            if !block.is_null() && !discard(block, pages.size()) {
                block.write_bytes(0, pages.size());
            }
            block
        }
    }
}

/// Gives pages back to the kernel. True if they now read as zeros.
///
/// # Safety
///
/// They must be whole, private, anonymous, and the caller's alone.
unsafe fn discard(pages: *mut u8, length: usize) -> bool {
    // SAFETY: all that is touched lies within them.
    unsafe {
        // Of hugetlb memory, which mimalloc can be told to use, the kernel keeps the end without a word.
        let last = pages.add(length - 1);
        last.write_volatile(1);
        libc::madvise(pages.cast(), length, libc::MADV_DONTNEED) == 0 && last.read_volatile() == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_zeros_take_no_memory_where_other_bytes_have_been() {
        avoid_huge_pages();
        let (length, page_bytes) = (MOST_WRITTEN_ZEROS + 1, rustix::param::page_size());
        for _ in 0..4 {
            let mut block = std::hint::black_box(vec![0u8; length]);
            let mut is_resident = vec![1u8; length.div_ceil(page_bytes)];
            // SAFETY: the block is mapped, and there is a byte for each of its pages.
            unsafe { libc::mincore(block.as_mut_ptr().cast(), length, is_resident.as_mut_ptr()) };
            assert!(is_resident.iter().filter(|flags| *flags & 1 == 1).count() <= 1);
            assert!(block.iter().all(|&byte| byte == 0));
            block.fill(0xff);
            std::hint::black_box(block);
        }
    }
}
