//! `simulate SEED` runs one seed and prints its trace. `simulate FIRST..END` runs a range of seeds on every CPU. Put
//! `tree` before either argument to simulate several calls that share a floor.

use std::fmt::{Arguments, Debug};
use std::io::Write;
use std::ops::{AddAssign, Range};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use floorplane_simulator::{Violation, run, tree};

/// Each take-over frees and allocates the workers' packet memory. The system's allocator would return it to the kernel
/// every time, which is slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// After this many failures the remaining seeds are not run.
const MAX_FAILURES: u64 = 20;

type Run<T> = fn(u64, Option<&mut dyn FnMut(Arguments<'_>)>) -> Result<T, Violation>;

fn main() -> ExitCode {
    let argument = |place| std::env::args().nth(place).unwrap_or_default().replace('_', "");
    if argument(1) == "tree" { simulate(tree::run, &argument(2)) } else { simulate(run, &argument(1)) }
}

fn simulate<T: AddAssign + Debug + Default + Send>(run: Run<T>, argument: &str) -> ExitCode {
    let range = argument.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    let clean = match (argument.parse(), range) {
        (Ok(seed), _) => replay(run, seed),
        (_, Some(seeds)) if !seeds.is_empty() => sweep(run, seeds),
        _ => {
            eprintln!("give one seed to see its trace, or a range such as 0..1000000");
            return ExitCode::from(2);
        }
    };
    if clean { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn replay<T: Debug>(run: Run<T>, seed: u64) -> bool {
    // Write errors are ignored, because a reader such as `head` may close the pipe early.
    let mut print = |line: Arguments<'_>| _ = writeln!(std::io::stdout(), "{line}");
    let outcome = run(seed, Some(&mut print));
    match &outcome {
        Ok(totals) => print(format_args!("seed {seed} is clean: {totals:?}")),
        Err(violation) => print(format_args!("seed {seed} fails: {violation}")),
    }
    outcome.is_ok()
}

fn sweep<T: AddAssign + Debug + Default + Send>(run: Run<T>, seeds: Range<u64>) -> bool {
    let next = AtomicU64::new(seeds.start);
    let failures = AtomicU64::new(0);
    let work = || {
        let (mut totals, mut count) = (T::default(), 0_u64);
        let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed));
        while failures.load(Ordering::Relaxed) < MAX_FAILURES
            && let Some(seed) = take()
        {
            count += 1;
            match std::panic::catch_unwind(|| run(seed, None)) {
                Ok(Ok(more)) => totals += more,
                failed => {
                    failures.fetch_add(1, Ordering::Relaxed);
                    let cause =
                        failed.ok().and_then(Result::err).map_or("a panic".into(), |violation| violation.to_string());
                    println!("seed {seed} fails: {cause}");
                }
            }
        }
        (totals, count)
    };
    let (mut totals, mut count) = (T::default(), 0);
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..std::thread::available_parallelism().map_or(1, usize::from)).map(|_| scope.spawn(work)).collect();
        for (more, seeds) in threads.into_iter().map(|thread| thread.join().expect("panics are caught")) {
            totals += more;
            count += seeds;
        }
    });
    let failures = failures.into_inner();
    println!("{count} seeds, {failures} failed: {totals:?}");
    failures == 0
}
