//! Where the process's memory comes from. A page fault costs more than copying the page, so bulk transfers must not
//! touch new memory each time.

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};

use super::PageBytes;

/// Address space only: memory is taken as it is first used.
const REGION_PAGES: usize = 16_384;
/// What the allocator may keep of the memory that was freed on one core.
const SPARE_BYTES: i32 = 16 << 20;

/// Zeroed pages that last for ever, backed by huge pages where the kernel has them. Those also make direct I/O cheaper.
#[expect(unsafe_code)]
pub(super) fn map_pages() -> &'static mut [PageBytes] {
    let (length, access) = (REGION_PAGES * size_of::<PageBytes>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the kernel chooses an address that nothing else uses, and the mapping is never removed. Zeros are valid
    // pages, and the advice changes no contents.
    unsafe {
        let start = mmap_anonymous(std::ptr::null_mut(), length, access, MapFlags::PRIVATE);
        let start = start.expect("there is no memory left for the cache");
        let _unsupported = madvise(start, length, Advice::LinuxHugepage);
        std::slice::from_raw_parts_mut(start.cast(), REGION_PAGES)
    }
}

/// Makes the allocator reuse the buffers of large calls, instead of giving each back to the kernel.
#[expect(unsafe_code)]
pub(super) fn keep_freed_buffers() {
    #[cfg(target_env = "gnu")]
    for option in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: these options only decide when memory is mapped and returned.
        unsafe { libc::mallopt(option, SPARE_BYTES) };
    }
}
