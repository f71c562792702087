//! Bringing the calls back from what was read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floorplane_engine::Command;

use super::contents::{BadRecord, set_aside};
use super::{Contents, Keeper, StoreSettings};
use crate::StartError;
use crate::control::{Control, Cork};
use crate::ports::Ports;
use crate::registry::{Change, Occasion, Registry, reopen_blocks};
use floorplane_model::Problem;

/// The workers apply so many while the next are prepared, which bounds the memory that commands take.
const PER_STEP: usize = 256;
/// A process that was killed holds its ports until the kernel has taken its rings down.
const WAIT_FOR_PORTS: Duration = Duration::from_secs(3);

pub(crate) async fn restore(
    control: &Arc<Control>,
    keeper: &Keeper,
    state: &StoreSettings,
    Contents { records, mut bad, set_aside: earlier, is_behind, noted_restarts }: Contents,
) -> Result<(), StartError> {
    check_ports(&mut control.registry().ports, &records)?;
    let is_new = records.is_empty() && bad.is_empty();
    for (index, problem) in adopt(control, &records, Occasion::Restart).await {
        bad.push(BadRecord::new(&records[index], problem.detail()));
    }
    drop(records);

    let (lost, mut held) = (bad.len(), keeper.hold().await);
    keeper.totals.lock().set_aside = earlier + lost;
    held.write_first(set_aside(bad, earlier));
    if !is_new {
        if is_behind {
            tracing::warn!("the last process ended with changes that it could not save, so boot_id is new");
        }
        control.registry().count_restart(noted_restarts, lost > 0 || is_behind);
    }
    control.registry().take_spare_indices();
    let first = control.registry().reservations().collect();
    control.registry().start_journal(state.store_down, keeper.due.clone(), first);
    // Calls that have come back are served even if the disk is failing.
    if let (held, Err(source)) = keeper.save(control, held).await {
        if is_new {
            return Err(StartError::of_store(state, source));
        }
        let restarts = control.registry().index_blocks();
        if held.note_restart(restarts).await {
            control.registry().allow_by_saved_marks();
        }
    }

    let calls = control.registry().calls_to_wake();
    in_steps(control, calls.len(), |registry, index| registry.recall_subchannels(&calls[index])).await;
    in_steps(control, calls.len(), |registry, index| _ = registry.wake(&calls[index])).await;
    if !is_new {
        let size = control.registry().size();
        let (legs, sessions, bearers) = (size.legs, size.sessions, size.bearers);
        tracing::info!(calls = size.calls, legs, sessions, bearers, set_aside = lost, "restored");
        // Among them, the end of every burst.
        control.events.publish_loss();
    }
    Ok(())
}

/// Clients send to the ports that they were told, so a call cannot come back on others.
pub(crate) fn check_ports(ports: &mut Ports, changes: &[Change]) -> Result<(), StartError> {
    let began = Instant::now();
    while let Err((local, source)) = reopen_blocks(ports, changes) {
        if !source.is_port_in_use() {
            return Err(StartError::FurtherPort { local, source });
        } else if began.elapsed() >= WAIT_FOR_PORTS {
            break;
        }
        std::thread::sleep(WAIT_FOR_PORTS / 100);
    }
    let mut needed = changes.iter().filter_map(|(key, record)| Some((key, record.as_ref()?.local()?)));
    let lacking = needed.find(|&(_, local)| ports.find_announced(local, None).is_none());
    lacking.map_or(Ok(()), |(key, local)| Err(StartError::PortLacking { record: key.to_string(), local }))
}

/// Returns once the workers have them all, with the index of each that was refused.
pub(crate) async fn adopt(control: &Arc<Control>, changes: &[Change], occasion: Occasion) -> Vec<(usize, Problem)> {
    let mut refused = Vec::new();
    control.registry().make_way(changes, occasion);
    in_steps(control, changes.len(), |registry, index| {
        refused.extend(registry.adopt(&changes[index..], occasion).err().map(|problem| (index, problem)));
    })
    .await;
    refused
}

pub(crate) async fn in_steps(control: &Arc<Control>, count: usize, mut each: impl FnMut(&mut Registry, usize)) {
    let mut applied = None;
    for start in (0..count).step_by(PER_STEP) {
        let step = {
            let (_cork, mut registry) = (Cork::new(control), control.registry());
            (start..count.min(start + PER_STEP)).for_each(|index| each(&mut registry, index));
            registry.workers.tell_all(|| Command::Barrier)
        };
        if let Some(earlier) = applied.replace(step) {
            earlier.done().await;
        }
    }
    if let Some(last) = applied {
        last.done().await;
    }
}
