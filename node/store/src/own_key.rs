//! The sealing key that a node makes for itself: the file `DIR.key`, beside the state directory `DIR`.
//!
//! It lies outside the directory, so that a copy of the directory does not hold it. The package and the image put a
//! symbolic link there, which leads to a place of their choice.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ring::rand::{SecureRandom, SystemRandom};
use rustix::fs::{Access, AtFlags, CWD, StatxFlags, access, statfs, statx};

use crate::sealing_key::{KeyFileError, SealingKey};

/// The types of tmpfs, ramfs and overlayfs in statfs(2). Their files end with the machine's boot or with a container.
const SHORT_LIVED_FILE_SYSTEMS: [u32; 3] = [0x0102_1994, 0x8584_58f6, 0x794c_7630];

#[derive(Clone, Debug)]
pub struct OwnKey {
    state: PathBuf,
    /// The key's file. If `DIR.key` is a symbolic link, this is its target.
    file: PathBuf,
}

impl OwnKey {
    pub fn beside(state: &Path) -> Self {
        // The given name comes first: an operator who moves the directory and leaves a link must not lose the key.
        let given = Self::by_name(std::path::absolute(state).unwrap_or_else(|_| state.into()).components().collect());
        let real = fs::canonicalize(state).ok().map(Self::by_name);
        real.filter(|real| real.file.exists() && !given.file.exists()).unwrap_or(given)
    }

    fn by_name(state: PathBuf) -> Self {
        let mut name = state.clone().into_os_string();
        name.push(".key");
        let name = PathBuf::from(name);
        let file = fs::read_link(&name).map(|target| directory_of(&name).join(target)).unwrap_or(name);
        Self { state, file }
    }

    pub fn file(&self) -> &Path {
        &self.file
    }

    /// `None` if the key has not been made.
    pub fn load(&self) -> Result<Option<SealingKey>, KeyFileError> {
        self.file.exists().then(|| SealingKey::load(&self.file)).transpose()
    }

    /// Checks that a key can be made here, and would last as long as the store. Losing the key would lose every call.
    pub fn check_location(&self) -> io::Result<()> {
        let directory = directory_of(&self.file);
        let device = |path: &Path| fs::metadata(path).map(|metadata| metadata.dev());
        let is_short_lived =
            |path: &Path| statfs(path).map(|found| SHORT_LIVED_FILE_SYSTEMS.contains(&(found.f_type as u32)));
        let is_left_behind = is_of_container(directory) && !is_of_container(&self.state);
        if device(&self.state)? != device(directory)? && is_short_lived(directory)? || is_left_behind {
            return Err(io::Error::other("the file would not last as long as the store"));
        }
        Ok(access(directory, Access::WRITE_OK)?)
    }

    /// Makes a new key, and returns once all of it is on disk. The caller holds the directory's lock.
    pub(crate) fn make(&self) -> io::Result<SealingKey> {
        self.check_location()?;
        let mut secret = [0; 32];
        SystemRandom::new().fill(&mut secret).map_err(|_| io::Error::other("the kernel gives no random numbers"))?;
        let text = hex::encode(secret);

        let temporary = self.file.with_extension("key-new");
        _ = fs::remove_file(&temporary);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o400).open(&temporary)?;
        // Unlike a rename, a link never replaces a key that has been put there meanwhile.
        let linked = writeln!(file, "{text}")
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::hard_link(&temporary, &self.file));
        _ = fs::remove_file(&temporary);
        linked?;
        File::open(directory_of(&self.file))?.sync_all()?;
        SealingKey::load(&self.file).map_err(io::Error::other)
    }
}

/// Whether the path is among a container's own files, which are deleted with the container on any file system.
fn is_of_container(path: &Path) -> bool {
    let is_contained = ["/.dockerenv", "/run/.containerenv"].iter().any(|marker| Path::new(marker).exists())
        || std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
    // Before Linux 5.8 the id of every mount is zero.
    let mount = |path: &Path| {
        let found = statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID).ok()?;
        Some((found.stx_mnt_id, found.stx_dev_major, found.stx_dev_minor))
    };
    is_contained && mount(path) == mount(Path::new("/"))
}

fn directory_of(file: &Path) -> &Path {
    file.parent().unwrap_or(file)
}
