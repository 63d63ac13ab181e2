//! The `udlrcfs` command.

/// Stripe buffers come and go by the megabyte. The system's allocator hands each back to the
/// kernel, and faulting the next one in costs more than encoding it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // In huge pages, the part-used buffers of many threads take three times the memory.
    #[allow(unsafe_code)]
    // SAFETY: this call takes no pointer, and only sets a flag of the process.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize)
    };
    udlrcfs::main()
}
