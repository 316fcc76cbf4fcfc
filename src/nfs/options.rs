//! The flags that say how NFS clients are treated.

#[derive(clap::Args, Clone, Debug, Default)]
#[group(skip)]
pub struct Options {}
