//! Where the process's memory comes from. The first touch of a page costs more than copying it, and many times more in
//! a virtual machine, so a core that moves bulk data must not be the one to make it.

use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{LazyLock, Mutex};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};

use super::PageBytes;

type Chunk = &'static mut [PageBytes];

/// One huge page.
const CHUNK_PAGES: usize = 512;
/// Mapped at once, as address space only.
const REGION_CHUNKS: usize = 32;
/// How many chunks are kept ready, once a thread has shown that it is filling a cache by taking as many.
const CHUNKS_READY: usize = 8;
/// What the allocator may keep of the memory that was freed on one core.
const SPARE_BYTES: i32 = 8 << 20;

static READY: LazyLock<Mutex<Receiver<Chunk>>> = LazyLock::new(|| {
    let (sender, receiver) = sync_channel(CHUNKS_READY);
    let prepare = move || {
        let mut supply = Supply::new();
        let touched = || {
            let chunk = supply.untouched();
            chunk.iter_mut().for_each(|page| *std::hint::black_box(&mut page[0]) = 0);
            chunk
        };
        std::iter::repeat_with(touched).try_for_each(|chunk| sender.send(chunk))
    };
    // Without the thread, cores touch their own.
    let _failed = std::thread::Builder::new().name("echo-memory".into()).spawn(prepare);
    Mutex::new(receiver)
});

/// One thread's source of zeroed pages that last for ever.
pub(super) struct Supply {
    region: Chunk,
    taken: usize,
}

impl Supply {
    pub(super) const fn new() -> Supply {
        Supply { region: &mut [], taken: 0 }
    }

    pub(super) fn take(&mut self) -> Chunk {
        self.taken += 1;
        let ready = || READY.lock().expect("nothing panics under this lock").try_recv().ok();
        (self.taken > CHUNKS_READY).then(ready).flatten().unwrap_or_else(|| self.untouched())
    }

    fn untouched(&mut self) -> Chunk {
        if self.region.is_empty() {
            self.region = map_region();
        }
        self.region.split_off_mut(..CHUNK_PAGES).expect("a region is whole chunks")
    }
}

/// Backed by huge pages where the kernel has them, which also makes direct I/O cheaper.
#[expect(unsafe_code)]
fn map_region() -> Chunk {
    let pages = REGION_CHUNKS * CHUNK_PAGES;
    let (length, access) = (pages * size_of::<PageBytes>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the kernel chooses an address that nothing else uses, and the mapping is never removed. Zeros are valid
    // pages, and the advice changes no contents.
    unsafe {
        let start = mmap_anonymous(std::ptr::null_mut(), length, access, MapFlags::PRIVATE);
        let start = start.expect("there is no memory left for the cache");
        let _unsupported = madvise(start, length, Advice::LinuxHugepage);
        std::slice::from_raw_parts_mut(start.cast(), pages)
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
