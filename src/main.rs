//! The `udlrcfs` command.

/// Stripe buffers come and go by the megabyte. The system's allocator hands each back to the
/// kernel, and faulting the next one in costs more than encoding it.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    udlrcfs::main()
}
