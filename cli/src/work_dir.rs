//! `--work-dir`: gives this process a folder of its own there for all its temporary files, and clears those of the dead.

use graphcube_error::Result;
use graphcube_planner::refuse;
use graphcube_scheduler::work::{WorkFolder, sweep};
use graphcube_store::gc::new_build_id;

use crate::args::Command;

/// The folder goes when it is dropped.
///
/// # Safety
///
/// It changes the environment, so no other thread may be running.
pub unsafe fn claim(command: &Command) -> Result<Option<WorkFolder>> {
    let Some(given) = command.work_dir() else { return Ok(None) };
    let parent = std::path::absolute(given.map_or_else(std::env::temp_dir, Into::into))?;
    if given.is_some() {
        // SAFETY: the caller has no other thread.
        unsafe { std::env::set_var(if cfg!(windows) { "TMP" } else { "TMPDIR" }, &parent) };
    }
    sweep(&parent);
    match WorkFolder::create(&parent, &new_build_id()) {
        Ok(folder) => {
            tempfile::env::override_temp_dir(folder.path()).ok();
            Ok(Some(folder))
        }
        Err(error) if given.is_some() => refuse!("cannot use {} ({error}); set --work-dir", parent.display()),
        // Most commands never spill, and one that does will say that it cannot.
        Err(_) => Ok(None),
    }
}
