//! Reads a local file on the calling thread, if that needs no disk.
//!
//! Asynchronous code hands a read to another thread, since it might wait. When every core is busy, that thread starts
//! late, and the task that needs the bytes stands idle. Linux can be asked to open and read a file only as far as it has
//! that in memory. Where it has not, and on other systems, the answer is `None`, and the caller takes the usual way.

use std::fs::Metadata;
use std::ops::Range;
use std::path::Path;

/// The bytes of `range`, or of the whole file, and the file's state after they were read.
#[cfg(target_os = "linux")]
pub(crate) fn read(path: &Path, range: Option<Range<u64>>) -> Option<(Vec<u8>, Metadata)> {
    use std::os::fd::{AsRawFd, FromRawFd};
    use std::os::unix::ffi::OsStrExt;

    let path = std::ffi::CString::new(path.as_os_str().as_bytes()).ok()?;
    // The flags, the mode and the way to resolve, as in `struct open_how`.
    let how = [(libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK) as u64, 0, libc::RESOLVE_CACHED];
    // SAFETY: the call only reads `path`, which ends in a zero, and `how`, whose size it is told.
    let opened =
        unsafe { libc::syscall(libc::SYS_openat2, libc::AT_FDCWD, path.as_ptr(), &how, size_of_val(&how)) };
    let descriptor = i32::try_from(opened).ok().filter(|descriptor| *descriptor >= 0)?;
    // SAFETY: the descriptor was just opened, and has no other owner.
    let file = unsafe { std::fs::File::from_raw_fd(descriptor) };

    let size = file.metadata().ok().filter(Metadata::is_file)?.len();
    let range = Some(range.unwrap_or(0..size)).filter(|range| range.end <= size)?;
    let length = usize::try_from(range.end.checked_sub(range.start)?).ok()?;
    let mut bytes = Vec::<u8>::with_capacity(length);
    let target = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: length };
    let offset = range.start.try_into().ok()?;
    // SAFETY: the vector has room for `length` bytes, and they count only if the system has written them all.
    unsafe {
        let read = libc::preadv2(file.as_raw_fd(), &target, 1, offset, libc::RWF_NOWAIT);
        bytes.set_len(usize::try_from(read).ok().filter(|read| *read == length)?);
    }
    Some((bytes, file.metadata().ok()?))
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn read(_: &Path, _: Option<Range<u64>>) -> Option<(Vec<u8>, Metadata)> {
    None
}
