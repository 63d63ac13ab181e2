//! The `udlrcfs` command.

mod allocator;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

fn main() -> std::process::ExitCode {
    allocator::avoid_huge_pages();
    udlrcfs::main()
}
