//! Unpacks Swagger UI for the `swagger-ui` feature, so that modules hold only the files they serve.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "swagger-ui")]
    unpack().expect("cannot unpack Swagger UI");
}

#[cfg(feature = "swagger-ui")]
fn unpack() -> Result<(), Box<dyn std::error::Error>> {
    use std::{env, fs, io, path};

    let folder = path::PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let bytes = io::Cursor::new(utoipa_swagger_ui_vendored::SWAGGER_UI_VENDORED);
    let mut archive = zip::ZipArchive::new(bytes)?;
    // The archive's one folder is named for the release.
    let root = archive.by_index(0)?.enclosed_name().ok_or("the archive has no root folder")?;
    let root = root.to_string_lossy();
    let release = root.trim_end_matches(['/', '\\']);
    for name in ["swagger-ui-bundle.js", "swagger-ui.css"] {
        let mut packed = archive.by_name(&format!("{release}/dist/{name}"))?;
        io::copy(&mut packed, &mut fs::File::create(folder.join(name))?)?;
    }
    println!("cargo::rustc-env=SWAGGER_UI_RELEASE={release}");
    Ok(())
}
