//! The `quickstart` example under `wrk`: its protected route against its public one.

use axum::http::HeaderValue;
use tokio::process::Command;
use tower_keycloak_testkit::FakeRealm;
use tower_keycloak_tests::Process;

use crate::table::{self, grouped};

const ROUNDS: usize = 11;

pub async fn run(realm: &FakeRealm, token: &HeaderValue) {
    // This program is in the `deps` folder of the same profile.
    let own = std::env::current_exe().unwrap();
    let binary = own.ancestors().nth(2).unwrap().join("quickstart");
    assert!(
        binary.exists(),
        "quickstart is not built: run scripts/bench"
    );
    let variables = [
        ("KEYCLOAK_ISSUER", realm.issuer()),
        ("KEYCLOAK_CLIENT_ID", "api".into()),
    ];
    let service = Process::start(binary.to_str().unwrap(), &variables).await;
    service.ready().await;

    let (mut public, mut me) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let mut order = [("/public", &mut public), ("/me", &mut me)];
        order.rotate_left(round % 2);
        for (path, rates) in order {
            rates.push(rate(&service.at(path), token).await);
        }
    }
    let ratios = me.iter().zip(&public).map(|(me, public)| me / public);
    let ratio = median(ratios.collect());
    table::start("Over loopback", "Route | Requests a second | × `/public`");
    println!(
        "| `/public` | {} | 1.00 |",
        grouped(median(public) as usize)
    );
    println!("| `/me` | {} | {ratio:.2} |", grouped(median(me) as usize));
}

/// Returns the requests a second, all of which must have got 200.
async fn rate(url: &str, token: &HeaderValue) -> f64 {
    let header = format!("Authorization: {}", token.to_str().unwrap());
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c32", "-d1s", "-H", &header, url]);
    let output = wrk
        .output()
        .await
        .expect("wrk is missing: run scripts/bench");
    let report = String::from_utf8(output.stdout).unwrap();
    let has_failures = report.contains("Non-2xx") || report.contains("Socket errors");
    assert!(output.status.success() && !has_failures, "{report}");
    let rate = report
        .lines()
        .find_map(|line| line.strip_prefix("Requests/sec:"));
    rate.unwrap().trim().parse().unwrap()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
