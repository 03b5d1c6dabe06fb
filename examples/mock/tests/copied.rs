//! Copies examples out of the repository, as their READMEs tell a user to, and runs the copies.

use std::path::{Path, PathBuf};

use tower_keycloak_tests::{Call, Folder, Keycloak, Process, Shell, repository};

/// Returns the path of the copy's binary.
async fn build_a_copy(name: &str, folder: &Folder) -> PathBuf {
    let original = repository().join("examples").join(name);
    let (copy, crates) = (folder.path(name), repository().join("crates"));
    let shell = Shell::default();
    shell.run(&format!("cp -R {original:?} {copy:?}")).await;

    let without = |path: &Path, word: &str| {
        let text = std::fs::read_to_string(path).unwrap();
        let kept: Vec<_> = text.lines().filter(|line| !line.contains(word)).collect();
        assert_eq!(kept.len() + 1, text.lines().count(), "{word} in {path:?}");
        kept.join("\n")
    };
    let main = copy.join("src/main.rs");
    std::fs::write(&main, without(&main, "example_mock")).unwrap();
    let manifest = without(&copy.join("Cargo.toml"), "example-mock");
    let (manifest, _) = manifest.split_once("[dev-dependencies]").unwrap();
    assert_eq!(manifest.matches("path = ").count(), 1, "{manifest}");
    let manifest = manifest.replace("../../crates", crates.to_str().unwrap());
    std::fs::write(copy.join("Cargo.toml"), manifest).unwrap();

    // The lock file keeps the build to the versions that are here already.
    std::fs::copy(repository().join("Cargo.lock"), copy.join("Cargo.lock")).unwrap();
    let target = repository().join("target/outside");
    let build = tokio::process::Command::new(env!("CARGO"))
        .args(["build", "--offline", "--quiet"])
        .current_dir(&copy)
        .env("CARGO_TARGET_DIR", &target)
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .output();
    let build = build.await.unwrap();
    // A warning would mean that the deleted line left something unused behind.
    let complaints = String::from_utf8_lossy(&build.stderr);
    assert!(build.status.success(), "{complaints}");
    assert!(!complaints.contains("--> src/"), "{complaints}");
    target.join("debug").join(name)
}

#[tokio::test]
#[ignore = "builds two crates from nothing, which takes minutes: run scripts/test"]
async fn a_copy_builds_and_runs_without_the_mock() {
    let folder = Folder::default();
    for (name, client, caller, route) in [
        ("quickstart", "notes-api", "notes-cli", "/me"),
        ("admin-api", "admin-api", "admin-api", "/api/admin/users"),
    ] {
        let binary = build_a_copy(name, &folder).await;
        let realm_json = folder.read(&format!("{name}/realm.json"));
        let realm = Keycloak::mock().await.import(&realm_json, |_| {}).await;
        let app = Process::start(binary.to_str().unwrap(), &realm.variables(client)).await;
        assert_eq!(app.banner, [""; 0]);

        let token = realm.login(caller, "alice").await.access_token;
        Call::get(app.at(route)).send().await.expect(401);
        let call = Call::get(app.at(route)).bearer(&token);
        call.send().await.expect(200);
    }
}

#[test]
fn no_example_reaches_past_the_public_api() {
    let search = std::process::Command::new("grep")
        .args(["-rnE", "--include=*.rs", "--exclude-dir=tests"])
        .args([r"tower_keycloak\w*::internal\b|tower_keycloak_(core|layers|roles|routes|sql)\b"])
        .arg(repository().join("examples"))
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&search.stdout), "");
    assert_eq!(search.status.code(), Some(1), "grep searched in vain");
}
