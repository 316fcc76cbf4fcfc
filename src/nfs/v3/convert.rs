//! Between the values of `fs` and those of the protocol.

use super::types::*;
use crate::fs;

impl From<fs::Time> for Time {
    /// The protocol's times run from 1970 to 2106. Others are shown as the nearest of these.
    fn from(time: fs::Time) -> Time {
        Time { seconds: time.seconds.clamp(0, u32::MAX.into()) as u32, nanoseconds: time.nanoseconds }
    }
}

impl From<Time> for fs::Time {
    fn from(time: Time) -> fs::Time {
        fs::Time { seconds: time.seconds.into(), nanoseconds: time.nanoseconds }
    }
}

impl From<DeviceNumber> for fs::DeviceNo {
    fn from(DeviceNumber { major, minor }: DeviceNumber) -> fs::DeviceNo {
        fs::DeviceNo { major, minor }
    }
}

impl From<SetAttributes> for fs::SetAttributes {
    fn from(new: SetAttributes) -> fs::SetAttributes {
        let time = |time| match time {
            SetTime::Keep => None,
            SetTime::Server => Some(fs::SetTime::Now),
            SetTime::Client(time) => Some(fs::SetTime::To(time.into())),
        };
        // As for chown(2), -1 leaves an owner or a group alone.
        let id = |id: Option<u32>| id.filter(|id| *id != u32::MAX);
        fs::SetAttributes {
            mode: new.mode,
            uid: id(new.uid),
            gid: id(new.gid),
            size: new.size,
            atime: time(new.atime),
            mtime: time(new.mtime),
            birth: None,
        }
    }
}

impl Attributes {
    pub(super) fn of(file: &fs::Attributes, fsid: u64) -> Attributes {
        Attributes {
            file_type: match file.kind {
                fs::Kind::File => FileType::Regular,
                fs::Kind::Directory => FileType::Directory,
                fs::Kind::BlockDevice => FileType::Block,
                fs::Kind::CharacterDevice => FileType::Character,
                fs::Kind::Symlink => FileType::Symlink,
                fs::Kind::Socket => FileType::Socket,
                fs::Kind::Fifo => FileType::Fifo,
            },
            mode: file.mode,
            links: file.links,
            uid: file.uid,
            gid: file.gid,
            size: file.size,
            used: file.used,
            device: DeviceNumber { major: file.device.major, minor: file.device.minor },
            fsid,
            fileid: file.id.inode.0,
            atime: file.atime.into(),
            mtime: file.mtime.into(),
            ctime: file.ctime.into(),
        }
    }
}

impl Wcc {
    pub fn between(before: Option<Attributes>, after: Option<Attributes>) -> Wcc {
        Wcc { before: before.map(|file| Before { size: file.size, mtime: file.mtime, ctime: file.ctime }), after }
    }
}

/// Why a procedure stopped.
#[derive(Clone, Copy, Debug)]
pub(in crate::nfs) enum Fault {
    /// This is the answer.
    Status(Status),
    /// The box could not give one.
    Trouble(fs::Error),
}

impl From<Status> for Fault {
    fn from(status: Status) -> Fault {
        Fault::Status(status)
    }
}

impl From<crate::disk::Abort> for Fault {
    fn from(abort: crate::disk::Abort) -> Fault {
        fs::Error::from(abort).into()
    }
}

impl From<fs::Error> for Fault {
    fn from(error: fs::Error) -> Fault {
        Fault::Status(match error {
            fs::Error::NotPermitted => Status::Perm,
            fs::Error::NotFound => Status::NoEnt,
            fs::Error::AccessDenied => Status::Access,
            fs::Error::Exists => Status::Exist,
            fs::Error::NotDirectory => Status::NotDir,
            fs::Error::IsDirectory => Status::IsDir,
            fs::Error::Invalid => Status::Inval,
            fs::Error::FileTooLarge => Status::FBig,
            fs::Error::NoSpace => Status::NoSpc,
            fs::Error::TooManyLinks => Status::MLink,
            fs::Error::NameTooLong => Status::NameTooLong,
            fs::Error::NotEmpty => Status::NotEmpty,
            fs::Error::Stale => Status::Stale,
            fs::Error::NotSync => Status::NotSync,
            fs::Error::TooDeep => Status::XDev,
            fs::Error::Corrupt(_) | fs::Error::NewerFormat | fs::Error::Abort(_) => return Fault::Trouble(error),
        })
    }
}
