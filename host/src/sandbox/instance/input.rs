//! What an instance is started with.

use std::io::Read;
use std::sync::Arc;

use super::{Pipe, Transcript};
use crate::strings::Strings;

pub struct Input {
    pub environment: Strings,
    pub arguments: Strings,
    pub stdin: Box<dyn Read + Send>,
    pub stdout: Arc<Pipe>,
    pub transcript: Option<Transcript>,
    /// For the runs that a deploy makes, which must work while the host is overloaded.
    pub skips_queues: bool,
}
