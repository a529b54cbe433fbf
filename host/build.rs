//! `include_dir!` does not tell Cargo what it has read.

fn main() {
    println!("cargo::rerun-if-changed=template");
    println!("cargo::rerun-if-changed=sdk/src");
}
