fn main() -> std::process::ExitCode {
    dodo_supabase::run()
}
