//! Why an operation failed. Each variant names the POSIX error that it stands for.

use super::InodeNo;
use crate::disk::{Abort, Txn};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// `EPERM`
    #[error("only the owner or root may do that")]
    NotPermitted,
    /// `ENOENT`
    #[error("no such file or directory")]
    NotFound,
    /// `EACCES`
    #[error("permission denied")]
    AccessDenied,
    /// `EEXIST`
    #[error("the name exists")]
    Exists,
    /// `ENOTDIR`
    #[error("not a directory")]
    NotDirectory,
    /// `EISDIR`
    #[error("is a directory")]
    IsDirectory,
    /// `EINVAL`
    #[error("invalid argument")]
    Invalid,
    /// `EFBIG`
    #[error("the file would be too large")]
    FileTooLarge,
    /// `ENOSPC`
    #[error("the box is full")]
    NoSpace,
    /// `EMLINK`
    #[error("too many links")]
    TooManyLinks,
    /// `ENAMETOOLONG`
    #[error("the name is too long")]
    NameTooLong,
    /// `ENOTEMPTY`
    #[error("the directory is not empty")]
    NotEmpty,
    /// `ESTALE`
    #[error("the file no longer exists")]
    Stale,
    /// The guard of a [`setattr`](super::setattr) did not match.
    #[error("the file has changed since the caller saw it")]
    NotSync,
    /// `EXDEV`, on which `mv` copies instead: a directory's new parent lies too deep to rule out a loop.
    #[error("the destination is too deep to move a directory into")]
    TooDeep,
    /// `EIO`: the pages passed their checksums, but what they say of this inode cannot be true.
    #[error("inode {0} is inconsistent; run `echo-ctl check` on the box")]
    Corrupt(InodeNo),
    /// Only from [`format`](super::format).
    #[error("the box's file system was written by a newer version of Echo; upgrade this member")]
    NewerFormat,
    /// Not an answer: hand it back to [`Store::transact`](crate::disk::Store::transact). Never [`Abort::NoSpace`].
    #[error(transparent)]
    Abort(Abort),
}

impl From<Abort> for Error {
    fn from(abort: Abort) -> Error {
        match abort {
            Abort::NoSpace => Error::NoSpace,
            other => Error::Abort(other),
        }
    }
}

impl Error {
    /// Turns an operation's result into that of a transaction's body: an abort is passed on, and any other error
    /// rolls the transaction back and becomes its answer.
    pub fn settle<T>(txn: &mut Txn<'_>, result: Result<T, Error>) -> Result<Result<T, Error>, Abort> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Error::Abort(abort)) => Err(abort),
            Err(error) => {
                txn.rollback();
                Ok(Err(error))
            }
        }
    }
}
