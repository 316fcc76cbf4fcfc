//! The messages of NFSv4.1 and 4.2, for the server and its test clients alike.

mod callbacks;
mod fattr;
mod operations;
mod sessions;
mod types;

pub use callbacks::*;
pub use fattr::{Bitmap, Fattr, attribute};
pub use operations::*;
pub use sessions::*;
pub use types::*;
