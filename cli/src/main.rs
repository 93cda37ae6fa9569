//! The `graphcube` binary.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // SAFETY: there is no other thread yet.
    unsafe { graphcube::command::main(std::env::args_os().collect(), None) }.into()
}
