//! Writing certificates and secrets, without losing any that are there.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::Error;

const PRIVATE: u32 = 0o600;
const PUBLIC: u32 = 0o644;

/// Where a certificate and its key are kept. Both paths may name one file.
#[derive(Clone, Debug)]
pub struct Files {
    /// The certificate, then any chain above it.
    pub cert: PathBuf,
    /// Its private key.
    pub key: PathBuf,
}

impl Files {
    /// One of the two paths at which there is anything, even a broken link.
    pub fn existing(&self) -> Option<&PathBuf> {
        [&self.cert, &self.key].into_iter().find(|path| path.symlink_metadata().is_ok())
    }

    /// Both files are whole on disk before either takes its place.
    pub(crate) fn write(&self, cert: String, key: &str, replace: bool) -> Result<(), Error> {
        let drafts = if self.cert == self.key {
            vec![Draft::new(&self.key, &(cert + key), PRIVATE)?]
        } else {
            vec![Draft::new(&self.key, key, PRIVATE)?, Draft::new(&self.cert, &cert, PUBLIC)?]
        };
        drafts.into_iter().try_for_each(|draft| draft.publish(replace))
    }
}

/// Writes `text` to a new file that only its owner can read.
pub fn write_secret(path: &Path, text: &str) -> Result<(), Error> {
    Draft::new(path, text, PRIVATE)?.publish(false)
}

pub(crate) fn write_public(path: &Path, text: &str) -> Result<(), Error> {
    Draft::new(path, text, PUBLIC)?.publish(true)
}

/// A finished file beside the path that it is meant for.
struct Draft<'a> {
    file: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    #[cfg_attr(not(unix), expect(unused_variables, reason = "files take their folder's permissions"))]
    fn new(path: &'a Path, text: &str, mode: u32) -> Result<Self, Error> {
        let write = || -> io::Result<NamedTempFile> {
            let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
            std::fs::create_dir_all(folder)?;
            // A temporary file is its owner's alone from the start.
            let mut file = NamedTempFile::new_in(folder)?;
            #[cfg(unix)]
            file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            Ok(file)
        };
        Ok(Self { file: write().map_err(|cause| Error::Write(path.into(), cause))?, path })
    }

    fn publish(self, replace: bool) -> Result<(), Error> {
        let outcome =
            if replace { self.file.persist(self.path) } else { self.file.persist_noclobber(self.path) };
        outcome.map(drop).map_err(|failure| match failure.error.kind() {
            io::ErrorKind::AlreadyExists => Error::Exists(self.path.into()),
            _ => Error::Write(self.path.into(), failure.error),
        })
    }
}
