//! Seeded histories of builds, rollbacks, `gc` and readers, interleaved request by request, with faults and kills.
//!
//! The rules are those that `world` and `actors` require. `GRAPHCUBE_TEST_HISTORIES` makes the search longer, and
//! `GRAPHCUBE_TEST_SEED` is the first seed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use graphcube_store::lease::LIFETIME;
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use crate::actors::Actor;
use crate::world::{Fate, Link, World, days_of};

const ACTORS: usize = 10;
const AT_ONCE: usize = 4;

struct History {
    world: Arc<Mutex<World>>,
    /// Each actor, with its weight in the draw for the next request. Light ones are overtaken again and again.
    actors: Vec<(JoinHandle<()>, usize)>,
    /// One request in so many fails, if any does.
    faults: Option<usize>,
}

impl History {
    fn spawn<F: Future<Output = ()> + Send + 'static>(&mut self, work: impl FnOnce(Actor) -> F) {
        let actor = Actor::new(Link { world: self.world.clone(), actor: self.actors.len() });
        self.actors.push((tokio::spawn(work(actor)), 1));
    }

    fn running(&self) -> Vec<usize> {
        (0..self.actors.len()).filter(|actor| !self.actors[*actor].0.is_finished()).collect()
    }

    fn start_someone(&mut self) {
        let mut world = self.world.lock();
        let versions = world.versions();
        let version = versions.get(world.draw(versions.len().max(1))).copied();
        let role = if version.is_some() { world.draw(10) } else { 0 };
        world.days += u64::from(role < 3);
        world.trace.push(format!("{} starts in role {role} with version {version:?}", self.actors.len()));
        drop(world);
        self.spawn(|actor| async move {
            // Any of them may fail. What matters is what it leaves.
            _ = match (role, version) {
                (4, Some(version)) => actor.roll_back(version).await,
                (5 | 6, Some(version)) => actor.read(version).await,
                (7.., _) => actor.collect().await,
                _ => actor.build(role % 2 == 1).await,
            };
        });
    }

    /// So much time passes that the leases of the dead lapse. The living renew theirs, and no request takes that long.
    fn wait_long(&self) {
        let (running, mut world) = (self.running(), self.world.lock());
        std::mem::take(&mut world.late).into_iter().for_each(|write| _ = world.write(write));
        world.now += LIFETIME + Duration::from_secs(1);
        let now = world.now;
        let leases = world.files.iter_mut().filter(|(path, _)| path.starts_with("leases/"));
        leases.filter(|(_, file)| running.contains(&file.writer)).for_each(|(_, file)| file.written = now);
        world.trace.push("a long time passes".to_owned());
    }

    fn mishap(&mut self) {
        let (running, mut world) = (self.running(), self.world.lock());
        match world.draw(400) {
            0..4 if !running.is_empty() => {
                let victim = running[world.draw(running.len())];
                self.actors[victim].0.abort();
                world.killed.insert(victim);
                world.promised.remove(&victim);
                world.waiting.retain(|(actor, _)| *actor != victim);
                world.trace.push(format!("{victim} is killed"));
                world.count("kills");
            }
            4 if !world.history.is_empty() => {
                let versions = world.versions();
                let path = format!("versions/{:08}.json", versions[world.draw(versions.len())]);
                world.files.get_mut(&path).unwrap().content.truncate(40);
                world.trace.push(format!("{path} is damaged"));
                world.count("manifests damaged");
            }
            5..13 => {
                drop(world);
                self.wait_long();
            }
            13..33 if !world.late.is_empty() => {
                let write = world.late.remove(0);
                world.write(write);
                world.count("late writes");
            }
            33..73 => {
                let actor = world.draw(self.actors.len());
                self.actors[actor].1 = [1, 30, 1000][world.draw(3)];
            }
            _ => {}
        }
    }

    /// Lets one request happen. Returns whether anything is left to do.
    async fn step(&mut self) -> bool {
        tokio::task::yield_now().await;
        let mut world = self.world.lock();
        let weights: Vec<_> = world.waiting.iter().map(|(actor, _)| self.actors[*actor].1).collect();
        if weights.is_empty() {
            return !self.running().is_empty();
        }
        let mut drawn = world.draw(weights.iter().sum());
        let chosen =
            weights.iter().position(|weight| drawn.checked_sub(*weight).map(|rest| drawn = rest).is_none());
        let fate = match self.faults.map(|rarity| world.draw(3 * rarity)) {
            Some(fault @ 0..3) => [Fate::Refused, Fate::Unacknowledged, Fate::Late][fault],
            _ => Fate::Works,
        };
        if fate != Fate::Works {
            world.count("faults");
        }
        world.now += Duration::from_millis(100);
        world.waiting.remove(chosen.unwrap()).1.send(fate).ok();
        true
    }

    async fn alone<F: Future<Output = ()> + Send + 'static>(&mut self, work: impl FnOnce(Actor) -> F) {
        self.spawn(work);
        while self.step().await {}
    }

    async fn run(seed: u64) -> World {
        let mut world = World { random: seed << 32, ..World::default() };
        world.keep = Duration::from_secs([0, 0, 600][world.draw(3)]);
        let faults = [None, Some(60), Some(15)][world.draw(3)];
        let mut history = Self { world: Arc::new(Mutex::new(world)), actors: Vec::new(), faults };
        while history.step().await || history.actors.len() < ACTORS {
            let running = history.running().len();
            let is_due = running == 0 || (running < AT_ONCE && history.world.lock().draw(8) == 0);
            if is_due && history.actors.len() < ACTORS {
                history.start_someone();
            }
            history.mishap();
        }

        // Whatever has happened, one build and one `gc` in peace leave exactly one whole version.
        history.faults = None;
        history.wait_long();
        history.alone(|actor| async move { actor.build(false).await.unwrap() }).await;
        history.wait_long();
        history.alone(|actor| async move { actor.collect().await.unwrap() }).await;
        let mut world = std::mem::take(&mut *history.world.lock());
        let last = world.history.last().unwrap().clone();
        let mut expected: Vec<_> = last.stored_files().map(|file| file.path.clone()).collect();
        expected.push(format!("versions/{:08}.json", last.version));
        expected.sort();
        world.require(world.files.keys().eq(&expected), "nothing is left over");
        world.require(days_of(&last) == world.days, "no day is lost");
        for (actor, _) in history.actors {
            world.require(!actor.await.is_err_and(|error| error.is_panic()), "nobody panics");
        }
        world
    }
}

#[test]
fn no_history_has_a_wrong_or_lost_version() {
    let setting = |name, usual: u64| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (first, histories) = (setting("GRAPHCUBE_TEST_SEED", 0), setting("GRAPHCUBE_TEST_HISTORIES", 200));
    let (runtime, mut counts) =
        (tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap(), BTreeMap::new());
    for seed in first..first + histories {
        let world = runtime.block_on(History::run(seed));
        assert!(
            world.violations.is_empty(),
            "seed {seed}: {:#?}\n{}",
            world.violations,
            world.trace.join("\n")
        );
        world.counts.into_iter().for_each(|(what, count)| *counts.entry(what).or_insert(0) += count);
    }
    println!("{histories} histories: {counts:?}");
    assert!(histories < 100 || counts.len() == 9, "some kind of event never happened: {counts:?}");
}

#[tokio::test]
async fn a_seed_gives_one_history() {
    // A reader's lease has a random name.
    let events = |world: World| world.trace.into_iter().filter(|event| !event.contains("leases/read"));
    assert!(events(History::run(7).await).eq(events(History::run(7).await)));
}
