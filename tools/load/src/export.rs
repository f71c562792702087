//! `--export`: saves a run so that another packet generator can replay it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::Context;
use floorplane_client::Request;
use serde_json::json;

use crate::Capture;

/// The most requests that a node accepts in one batch.
const BATCH_REQUESTS: usize = 10_000;
const SETUP: &str = "setup";
const TEARDOWN: &str = "teardown";
const TRAFFIC: &str = "traffic.pcap";

#[derive(Debug)]
pub(crate) struct Export {
    directory: PathBuf,
    pub(crate) capture: Capture,
    pub(crate) setup: Vec<Request>,
}

impl Export {
    pub(crate) fn create(directory: &Path) -> anyhow::Result<Self> {
        let create = || {
            // Remove the files of an earlier export, which would look like part of this one.
            for name in [SETUP, TEARDOWN] {
                let earlier = (0..).map(|index| batch_path(directory, name, index));
                earlier.take_while(|path| path.exists()).try_for_each(fs::remove_file)?;
            }
            File::create(directory.join(TRAFFIC))
        };
        let file = create().with_context(|| format!("--export {}", directory.display()))?;
        Ok(Self { directory: directory.into(), capture: Capture::new(file), setup: Vec::new() })
    }

    pub(crate) fn finish(self, teardown: &[Request]) -> anyhow::Result<()> {
        let write = |name: &str, requests: &[Request]| {
            requests.chunks(BATCH_REQUESTS).enumerate().try_for_each(|(index, requests)| {
                let path = batch_path(&self.directory, name, index);
                fs::write(path, format!("{}\n", json!({"requests": requests})))
            })
        };
        let written = write(SETUP, &self.setup).and_then(|()| write(TEARDOWN, teardown));
        let written = written.map_err(anyhow::Error::from).and(self.capture.finish());
        written.with_context(|| format!("--export {}", self.directory.display()))
    }
}

fn batch_path(directory: &Path, name: &str, index: usize) -> PathBuf {
    directory.join(format!("{name}-{:03}.json", index + 1))
}
