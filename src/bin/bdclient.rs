//! The client.

fn main() -> std::process::ExitCode {
    bdisk_client::main()
}
