//! The `udlrcfs` command.

fn main() -> std::process::ExitCode {
    udlrcfs::main()
}
