//! Kills the node at random moments, during a stream of changes. `KILLS=100` makes the test longer.

use std::time::Duration;

use super::world::World;
use super::{State, boot_id};
use crate::support::http::Api;
use crate::support::*;

#[test]
fn no_acknowledged_change_is_missing_and_none_is_half_applied() {
    let kills = std::env::var("KILLS").map_or(15, |kills| kills.parse().expect("KILLS is a number"));
    let state = State::new();
    let mut random = oorandom::Rand32::new(kills);
    let mut node = Node::start_with(&[state.option()]);
    let mut worlds = [1, 2, 3, 4].map(World::new);
    let booted = boot_id(&node);

    for _ in 0..kills {
        std::thread::scope(|scope| {
            for world in &mut worlds {
                let api = Api::new(&node.api.url);
                scope.spawn(move || while world.step(&api).is_ok() {});
            }
            // This sleep picks a random moment for the kill. It does not wait for anything.
            std::thread::sleep(Duration::from_micros(random.rand_range(0..300_000).into()));
            node.kill();
        });
        // Sometimes the next process is killed too, while it is still starting.
        if random.rand_range(0..3) == 0 {
            let _starting = node.start_again(&[], &[]);
            std::thread::sleep(Duration::from_micros(random.rand_range(0..120_000).into()));
        }
        node.restart(&[("--workers", &random.rand_range(1..4).to_string())]);

        worlds.iter_mut().for_each(|world| world.check(&node.api));
        assert_eq!((boot_id(&node), node.metric("store_set_aside_records", "")), (booted.clone(), 0));
    }

    let acknowledged: usize = worlds.iter().map(|world| world.acknowledged).sum();
    println!("{acknowledged} changes were acknowledged between {kills} kills");
    assert!(acknowledged > kills as usize && worlds.iter().all(|world| world.refused == 0));
}
