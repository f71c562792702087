//! Transcoding, mixing and recording in a failover.

use super::etcd::*;
use crate::media::sound::Codec::{AmrWb, Pcmu};
use crate::media::sound::Sound;
use crate::media::*;
use crate::state::await_saved;
use crate::support::*;

#[test]
fn standby_mixes_and_records_only_once_it_is_active_and_then_finishes_what_was_left() {
    with_etcd(&[], |_| {
        let recordings = Recordings::new();
        let options = [recordings.option(), RATE];
        let mut active = start_active(&options);
        let standby = start_standby(&options);
        let call = active.call("fire", json!({"mix": true, "record": true}));
        let mut alice = call.join("alice", amr_wb());
        let mut console = call.join("console", json!({"codec": "pcmu"}));
        let speech = Sound::tone(500, 10).packets(AmrWb, 20);
        await_node(&standby, json!({"legs": 2}));
        call.act("request", &alice);
        send_all(&call, &alice, &speech);
        // This includes three frames of loss concealment, which the node adds when the talker's speech stops.
        let before = hear(&console, 13);
        let has_all = |file: &std::path::PathBuf| file.metadata().is_ok_and(|it| it.len() == 44 + 10 * 640);
        wait_until("the speech to be in its file", || recordings.files().iter().any(has_all));
        await_saved(&active);
        active.kill();
        assert_eq!([standby.metric("codec_frames_total", ""), standby.metric("packets_sent_total", "")], [0, 0]);
        assert_eq!(standby.samples("events_total", "recording.").iter().sum::<u64>(), 0);

        give_address(&standby);

        let mut events = standby.api.events("", Some(1));
        let (_, left) = recordings.of(&events.find("recording.saved"));
        assert_has(&left, json!({"leg": "alice", "duration_ms": 200, "end": "interrupted", "complete": false}));
        for client in [&mut alice, &mut console] {
            client.media.node.set_ip([192, 0, 2, 100].into());
        }
        say(&standby.existing_call("fire"), &alice, &speech);
        let after = hear(&console, 10);
        assert_one_stream(&after, 160);
        assert_eq!(header(&after[0]).2, header(&before[0]).2);
        assert!(Sound::of(&after, Pcmu).frames_with(500) >= 8);
        assert_has(&events.find("recording.saved"), json!({"leg": "alice", "duration_ms": 200, "complete": true}));
    });
}

#[test]
fn burst_that_a_node_was_recording_when_it_was_demoted_is_announced_as_interrupted() {
    with_etcd(&[], |_| {
        let recordings = Recordings::new();
        let first = start_active(&[recordings.option()]);
        let second = start_standby(&[recordings.option()]);
        let [alice, bob] = first.call("fire", json!({"record": true})).members(["alice", "bob"]);
        await_node(&second, json!({"legs": 2}));
        alice.take_floor(&[&bob]);
        alice.talk_to(&[&bob]);
        wait_until("the sidecar", || recordings.files().iter().any(|file| file.extension().unwrap() == "json"));

        give_address(&second);

        let (_, sidecar) = recordings.of(&second.api.events("", Some(1)).find("recording.saved"));
        assert_has(&sidecar, json!({"leg": "alice", "end": "interrupted", "complete": false}));
        assert_eq!(first.samples("events_total", "recording.").iter().sum::<u64>(), 0);
    });
}
