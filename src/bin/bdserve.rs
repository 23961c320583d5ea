//! The server.

fn main() -> std::process::ExitCode {
    bdisk_server::main()
}
