fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files = ["operators.proto", "jobs.proto"];
    files.iter().for_each(|file| println!("cargo:rerun-if-changed={file}"));
    tonic_prost_build::configure().btree_map(".").compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
