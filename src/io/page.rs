//! Page-sized, page-aligned buffers, shared by reference count and copied on write.
//!
//! A page that the pool, a reply and a disk write all hold is one buffer, and none of them can change it under the
//! others. Buffers are carved from large chunks and recycled, never returned to the system, so the process's memory
//! is the most that was ever in use at once.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Mutex;

use super::memory::Supply;

pub const PAGE_SIZE: usize = 4096;
pub type PageBytes = [u8; PAGE_SIZE];

struct FreeList(Vec<&'static mut PageBytes>, Supply);

/// The buffers of threads that have ended.
static INHERITED: Mutex<Vec<&'static mut PageBytes>> = Mutex::new(Vec::new());

thread_local! {
    static FREE: RefCell<FreeList> = const { RefCell::new(FreeList(Vec::new(), Supply::new())) };
}

impl FreeList {
    fn take(&mut self) -> &'static mut PageBytes {
        if self.0.is_empty() {
            self.0 = std::mem::take(&mut INHERITED.lock().expect("nothing panics under this lock"));
        }
        if self.0.is_empty() {
            // Reversed, so that consecutive buffers are adjacent and the kernel can merge them into one segment.
            self.0.extend(self.1.take().iter_mut().rev());
        }
        self.0.pop().expect("just refilled")
    }
}

impl Drop for FreeList {
    fn drop(&mut self) {
        INHERITED.lock().expect("nothing panics under this lock").append(&mut self.0);
    }
}

/// `None` only while being dropped.
struct Buffer(Option<&'static mut PageBytes>);

impl Buffer {
    fn recycled() -> Buffer {
        Buffer(Some(FREE.with_borrow_mut(FreeList::take)))
    }

    fn bytes(&self) -> &PageBytes {
        self.0.as_ref().expect("not dropped")
    }

    fn bytes_mut(&mut self) -> &mut PageBytes {
        self.0.as_mut().expect("not dropped")
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Buffer {
        let mut copy = Buffer::recycled();
        copy.bytes_mut().copy_from_slice(self.bytes());
        copy
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // The list is gone only while the thread ends; the buffer is then leaked.
        let _ = FREE.try_with(|free| free.borrow_mut().0.extend(self.0.take()));
    }
}

#[derive(Clone)]
pub struct Page(Rc<Buffer>);

impl Page {
    /// A page with leftover contents, for a caller that overwrites all of it.
    pub(super) fn recycled() -> Page {
        Page(Rc::new(Buffer::recycled()))
    }

    pub fn zeroed() -> Page {
        Page::from_slice(&[])
    }

    /// `bytes`, padded with zeros.
    pub fn from_slice(bytes: &[u8]) -> Page {
        let mut page = Page::recycled();
        let (head, padding) = page.bytes_mut().split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        padding.fill(0);
        page
    }

    /// Copies the page first if anyone else holds it.
    pub fn bytes_mut(&mut self) -> &mut PageBytes {
        Rc::make_mut(&mut self.0).bytes_mut()
    }

    pub fn is_shared(&self) -> bool {
        Rc::strong_count(&self.0) > 1
    }
}

impl std::ops::Deref for Page {
    type Target = PageBytes;
    fn deref(&self) -> &PageBytes {
        self.0.bytes()
    }
}

impl std::fmt::Debug for Page {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Page({:02x?}..)", &self[..8])
    }
}
