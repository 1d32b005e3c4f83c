fn main() {
    // The SQL is embedded, and cargo would not notice a new one by itself.
    println!("cargo::rerun-if-changed=supabase/migrations");
    println!("cargo::rerun-if-changed=supabase/schemas");
}
