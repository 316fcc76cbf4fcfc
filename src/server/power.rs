//! The two sides of a power failure under `--commit memory`: the warning before it, and the decision after it.

use super::status::{Monitor, Phase};

impl Monitor {
    /// Makes every box commit to disk until the server is restarted.
    pub(super) async fn prepare_for_power_loss(&self) {
        let flushes = self.cores.on_each_box(&self.promises, async |replica| {
            replica.commit_to_disk().await.map_err(|error| error.to_string())
        });
        for (index, flush) in flushes {
            let name = self.cores.config.box_name(index);
            match flush.await.unwrap_or_else(|| Err("its core does not answer".into())) {
                Ok(()) => {
                    tracing::warn!("the power is failing: box {name} is flushed, and commits go to disk from now on")
                }
                Err(error) => tracing::error!("the power is failing, and box {name} cannot be flushed: {error}"),
            }
        }
    }

    /// For the named box, or for all that wait. Gives their names.
    pub(super) async fn accept_loss(&self, only: Option<&str>) -> Result<Vec<String>, String> {
        let config = &self.cores.config;
        if self.phase.get() != Phase::Running {
            return Err("the server is starting or stopping. Try again when it is running".into());
        }
        let (mut accepted, mut refusals) = (Vec::new(), Vec::new());
        for index in config.boxes_named(only)? {
            let name = config.box_name(index);
            let asked = self.cores.on_box(&self.promises, index, async |replica| replica.accept_loss());
            match asked.await.unwrap_or_else(|| Err("its core does not answer".into())) {
                Ok(()) => accepted.push(name),
                Err(reason) => refusals.push(format!("box {name}: {reason}")),
            }
        }
        if accepted.is_empty() { Err(refusals.join("\n")) } else { Ok(accepted) }
    }
}
