//! `echo-ctl grow` and `resize-log`, which last as long as the disks take.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Answer, json_line};
use crate::replica::{Resize, Resized};
use crate::server::desk::Conversation;
use crate::server::status::Monitor;

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

/// Reports progress until the box's core has the outcome.
pub(super) async fn run(
    monitor: &Monitor,
    conversation: &Conversation,
    box_name: &str,
    resize: Resize,
) -> io::Result<Result<Resized, String>> {
    let index = match monitor.running_box(box_name) {
        Ok(index) => index,
        Err(reason) => return Ok(Err(reason)),
    };
    if let Resize::Size(size) = resize {
        monitor.prepare_growth(index, size).await;
    }
    let progress = Arc::new(Mutex::new((0, 0)));
    let shared = progress.clone();
    let note = move |done, total| *shared.lock().expect("nothing panics under this lock") = (done, total);
    let work = async move |replica: std::rc::Rc<crate::replica::Replica>| replica.resize(resize, note).await;
    let mut answer = monitor.cores.on_box(&monitor.promises, index, work);
    loop {
        let outcome = monitor.host.timeout(REPORT_INTERVAL, &mut answer).await;
        conversation.prolong();
        if let Some(outcome) = outcome {
            return Ok(outcome.unwrap_or_else(|| Err(format!("the core of box {box_name} does not answer"))));
        }
        let (done, total) = *progress.lock().expect("nothing panics under this lock");
        conversation.write(&json_line(&Answer::Progress(done, total))).await?;
    }
}
