//! Fits stored state to a pipeline, at a start, after a rebalance and in a reload.
//!
//! State belongs to an `id`. It is deleted only if `drop_state` names that id and the pipeline
//! cannot use it; anything else that does not fit is refused.

use super::graph::Pipeline;
use super::shard::Shard;
use crate::fault::{Fault, Result};
use crate::state::{Space, after};
use crate::step::{Signature, Step, StepRecord};

/// Keys deleted per shard and commit.
const DELETIONS: usize = 20_000;

/// Why a step cannot use what is stored under its id, if it cannot.
fn misfit(record: &StepRecord, step: Option<&Step>) -> Option<String> {
    let Some(step) = step else { return Some("it has been removed".to_owned()) };
    let (old, new) = (&record.signature, step.signature());
    if old.layout != new.layout {
        return Some(format!("it has changed from `{}` to `{}`", old.layout, new.layout));
    }
    if old.state != new.state {
        let [old, new] = [&old.state, &new.state].map(|name| name.as_deref().unwrap_or_default());
        return Some(format!(
            "its plugin is incompatible: it keeps state named `{new}`, and the stored state is `{old}`"
        ));
    }
    let (oldest, newest) = record.versions?;
    let version = step.version();
    if newest > version {
        return Some(format!(
            "its plugin has state version {version}, and newer state of version {newest} has been committed"
        ));
    }
    let unreadable = [oldest, newest]
        .into_iter()
        .find(|&old| old < version && !step.plugin().is_some_and(|plugin| plugin.can_migrate(old)))?;
    Some(format!("its plugin has state version {version}, and no migration from the stored version {unreadable}"))
}

fn step_for<'a>(pipeline: &'a Pipeline, id: &str) -> Option<&'a Step> {
    pipeline.sharded_step(id).map(|(_, node)| &node.step)
}

/// Why state is being held against a pipeline.
#[derive(Clone, Copy)]
pub enum Occasion<'a> {
    /// `forfeit` adds to `drop_state`. If `is_shared`, another instance may have written last.
    Restore {
        forfeit: &'a [String],
        is_shared: bool,
    },
    Reload {
        has_peers: bool,
    },
}

/// Refuses a pipeline that would lose state. A step that keeps nothing between batches may go once
/// its inbox is empty, which a reload waits for.
pub fn check(pipeline: &Pipeline, shard: &Shard, occasion: Occasion<'_>) -> Result<()> {
    let may_drop = |id: &String| {
        pipeline.drop_state.contains(id)
            || matches!(occasion, Occasion::Restore { forfeit, .. } if forfeit.contains(id))
    };
    for (id, record) in &shard.record.steps {
        let staying = step_for(pipeline, id).filter(|step| step.signature() == record.signature);
        let is_newer = staying.zip(record.versions).is_some_and(|(step, (_, newest))| newest > step.version());
        // An instance that has yet to be updated must not wipe what an updated one has written.
        let is_excused = may_drop(id) && !(is_newer && matches!(occasion, Occasion::Restore { is_shared: true, .. }));
        let has_blocks = match occasion {
            Occasion::Restore { .. } => record.waiting > 0,
            Occasion::Reload { has_peers } => staying.is_some() && (has_peers || record.waiting > 0),
        };
        let matters =
            !is_excused && record.signature != Signature::default() && (record.signature.is_stateful || has_blocks);
        if let Some(why) = misfit(record, step_for(pipeline, id)).filter(|_| matters) {
            return Err(Fault::reconfigure(format!("step `{id}` has state that this pipeline cannot use: {why}"))
                .help(format!("undo that change; or, to delete the state and start that step afresh, add `drop_state: [{id}]` to the pipeline")));
        }
    }
    let is_orphan = |id: &&String| !may_drop(id) && pipeline.sinks.iter().all(|sink| sink.context.id != **id);
    shard.record.lanes.keys().find(is_orphan).map_or(Ok(()), |id| {
        Err(Fault::reconfigure(format!("sink `{id}` has been removed, but the outbox still holds records for it"))
            .help(format!(
                "put it back until they are written; or, to discard them, add `drop_state: [{id}]` to the pipeline"
            )))
    })
}

/// After [`check`]: deletes some of what does not fit, and says whether all of it is gone. The
/// shard then has a record for every sharded step.
pub fn refit(pipeline: &Pipeline, shard: &mut Shard) -> Result<bool> {
    let mut allowance = DELETIONS;
    let mut clear = |state: &mut crate::state::State, id: &str, spaces: &[Space]| -> Result<bool> {
        for &space in spaces {
            let mut from = Vec::new();
            while let Some(page) = Some(state.of(id).page(space, &from, None, 64)?).filter(|page| !page.is_empty()) {
                page.iter().for_each(|(key, _)| state.of(id).delete(space, key));
                from = after(&page[page.len() - 1].0);
                allowance = allowance.saturating_sub(page.len());
                if allowance == 0 {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    };
    let record = &mut shard.record;
    let misfits: Vec<_> = record
        .steps
        .iter()
        .filter(|(id, record)| misfit(record, step_for(pipeline, id)).is_some())
        .map(|(id, _)| id.clone())
        .collect();
    for id in misfits {
        // From here on the record fits no step, so a crash cannot leave half of the state in use.
        let old = record.steps.insert(id.clone(), StepRecord::new(Signature::default()));
        if old.is_some_and(|old| old.signature.is_stateful) {
            tracing::warn!(step = %id, shard = shard.number, "dropping state");
        }
        if !clear(&mut shard.state, &id, &StepRecord::SPACES)? {
            return Ok(false);
        }
        record.steps.remove(&id);
    }
    let orphans: Vec<_> =
        record.lanes.keys().filter(|id| pipeline.sinks.iter().all(|sink| sink.context.id != **id)).cloned().collect();
    for id in orphans {
        if !clear(&mut shard.state, &id, &[Space::Outbox])? {
            return Ok(false);
        }
        record.lanes.remove(&id);
    }
    for (_, node) in pipeline.sharded_steps() {
        record.steps.entry(node.step.id.clone()).or_insert_with(|| StepRecord::new(node.step.signature()));
    }
    Ok(true)
}
