//! The files that the image is built from, and their hash.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::Path;

use data_encoding::HEXLOWER;
use include_dir::{Dir, include_dir};
use sha2::{Digest, Sha256};

use super::Recipe;
use crate::Error;

/// A build context: each file's content by its path.
pub struct Inputs(BTreeMap<String, Vec<u8>>);

impl Inputs {
    pub fn new(recipe: &Recipe) -> Result<Self, Error> {
        let mut inputs = Self(BTreeMap::new());
        inputs.embed("", &CONTAINER);
        inputs.embed("agent/", &AGENT);
        let unreadable = |path: &Path| {
            let path = path.to_owned();
            move |source| Error::BuildInput { path, source }
        };
        if let Some(path) = &recipe.freeipa_source {
            let archive = if path.is_dir() {
                pack_tree(path)
            } else {
                fs::read(path)
            };
            inputs.0.insert(
                "source/freeipa.tar".into(),
                archive.map_err(unreadable(path))?,
            );
        }
        for (number, path) in recipe.debs.iter().enumerate() {
            inputs.0.insert(
                format!("debs/{number}.deb"),
                fs::read(path).map_err(unreadable(path))?,
            );
        }
        Ok(inputs)
    }

    pub fn hash(&self) -> String {
        let mut hash = Sha256::new();
        for part in self
            .0
            .iter()
            .flat_map(|(path, content)| [path.as_bytes(), content])
        {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        }
        HEXLOWER.encode(&hash.finalize()[..8])
    }

    pub fn tar(&self) -> io::Result<Vec<u8>> {
        let mut archive = tar::Builder::new(Vec::new());
        for (path, content) in &self.0 {
            let mut header = tar::Header::new_gnu();
            header.set_size(content.len() as u64);
            header.set_mode(if content.starts_with(b"#!") {
                0o755
            } else {
                0o644
            });
            archive.append_data(&mut header, path, &content[..])?;
        }
        archive.into_inner()
    }

    fn embed(&mut self, prefix: &str, dir: &Dir<'_>) {
        for file in dir.files() {
            self.0.insert(
                format!("{prefix}{}", file.path().display()),
                file.contents().to_vec(),
            );
        }
        for dir in dir
            .dirs()
            .filter(|dir| !dir.path().ends_with("__pycache__"))
        {
            self.embed(prefix, dir);
        }
    }
}

/// A source tree as a tarball with one top folder, less its version control.
fn pack_tree(root: &Path) -> io::Result<Vec<u8>> {
    if !root.join("configure.ac").exists() {
        return Err(io::Error::other(
            "it has no configure.ac, so it is not the top of a FreeIPA tree",
        ));
    }
    let mut archive = tar::Builder::new(Vec::new());
    archive.mode(tar::HeaderMode::Deterministic);
    archive.follow_symlinks(false);
    let mut pending = vec![std::path::PathBuf::new()];
    while let Some(folder) = pending.pop() {
        let mut entries = fs::read_dir(root.join(&folder))?.collect::<io::Result<Vec<_>>>()?;
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries.iter().filter(|entry| entry.file_name() != ".git") {
            let path = folder.join(entry.file_name());
            archive.append_path_with_name(entry.path(), Path::new("freeipa").join(&path))?;
            if entry.file_type()?.is_dir() {
                pending.push(path);
            }
        }
    }
    archive.into_inner()
}

static CONTAINER: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../../containers/lab");
static AGENT: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/../agent/src");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_follows_every_name_and_byte() {
        let stock = || Inputs::new(&Recipe::default()).unwrap();
        assert_eq!(stock().hash(), stock().hash());

        let mut edited = stock();
        edited.0.get_mut("agent/main.rs").unwrap().push(b'\n');
        assert_ne!(edited.hash(), stock().hash());

        let mut renamed = stock();
        let content = renamed.0.remove("Dockerfile").unwrap();
        renamed.0.insert("Dockerfile2".into(), content);
        assert_ne!(renamed.hash(), stock().hash());
    }
}
