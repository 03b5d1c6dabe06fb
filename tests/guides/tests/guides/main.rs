//! Follows the guides as a reader would.

mod moving;
#[path = "../../pages.rs"]
mod pages;
mod reader;

use tower_keycloak_tests::{Browser, Call, Keycloak, Nginx, RedisServer};
use tower_keycloak_tests::{free_port, on_real_keycloak};

use crate::reader::{Reader, first_block};

async fn the_tutorial_and_the_recipes_work(keycloak: Keycloak) {
    let mut reader = Reader::new(&keycloak).await;
    let output = reader.follow(&pages::read("tutorial")).await;
    assert!(output.contains(r#""azp": "orders-cli""#), "{output}");

    for page in [
        "role-enum",
        "groups",
        "custom-claim",
        "calling-another-service",
        "admin-tasks",
    ] {
        reader.follow(&pages::read(page)).await;
    }
    follow_the_single_page_app(&reader).await;
    follow_the_proxy(&mut reader).await;
    // After the logins in a browser, since organizations change the login page.
    reader.follow(&pages::read("organizations")).await;

    let redis = RedisServer::start().await;
    reader.shell.replace("redis://127.0.0.1:6379", &redis.url());
    let production = pages::read("production");
    let (program, rest) = production.split_once("\n## The settings\n").unwrap();
    let (_, trial) = rest.split_once("\n### Try it on your machine\n").unwrap();
    reader.follow(&[program, trial].concat()).await;
}

async fn follow_the_single_page_app(reader: &Reader) {
    let page = pages::read("single-page-app");
    let (with_cookies, with_tokens) = page.split_once("\n## Public client\n").unwrap();
    let html = first_block(with_cookies, "html");
    std::fs::create_dir(reader.shell.folder.path("dist")).unwrap();
    reader.shell.folder.write("dist/index.html", html);
    reader.follow(with_cookies).await;

    let at = |path: &str| reader.shell.adapt("http://127.0.0.1:3000") + path;
    let mut browser = Browser::default();
    let to_login = browser.navigate(&at("/app/orders")).await.expect(303);
    let login = at(to_login.header("location"));
    let back = browser.log_in_to(&login, "alice").await;
    assert_eq!(back.header("location"), "/app/orders");
    assert_eq!(browser.navigate(&at("/app/orders")).await.text, html);

    let session = browser.send(Call::get(at("/auth/session"))).await;
    let post = |path| {
        Call::post(at(path))
            .header("origin", at(""))
            .header("x-csrftoken", session.string("csrf_token"))
    };
    let order = browser.send(post("/api/orders")).await;
    assert_eq!(order.text, "Ordered for alice\n");
    browser.send(post("/auth/logout")).await.expect(200);
    browser.send(post("/api/orders")).await.expect(401);

    reader.follow(with_tokens).await;
}

async fn follow_the_proxy(reader: &mut Reader) {
    let (page, port) = (pages::read("behind-a-proxy"), free_port());
    let shell = &mut reader.shell;
    shell.replace("//example.com", &format!("//localhost:{port}"));
    shell.replace("%2Fexample.com", &format!("%2Flocalhost%3A{port}"));
    shell.folder.server_certificate(&["localhost"]);
    shell.run("CURL_CA_BUNDLE=ca.pem").await;
    let location = shell.adapt(first_block(&page, "nginx"));
    let _nginx = Nginx::start(&shell.folder, port, "server", &location).await;
    reader.follow(&page).await;
}

async fn the_production_settings_make_a_healthy_realm(keycloak: Keycloak) {
    let mut reader = Reader::new(&keycloak).await;
    let shell = &mut reader.shell;
    let secret = shell.folder.write("secret", "a-secret-for-this-test\n");
    shell.replace("/run/secrets/orders-api", secret.to_str().unwrap());
    shell.replace("https://sso.example", &keycloak.url);
    let service = format!("https://localhost:{}", free_port());
    shell.replace("https://orders.example", &service);
    shell.run("KEYCLOAK_ADMIN_PASSWORD=admin").await;

    let page = pages::read("production");
    let settings = shell.adapt(first_block(&page, "ini"));
    shell.folder.write("production.env", settings);
    let report = shell.run(first_block(&page, "sh")).await;
    assert!(report.contains("[ok  ] browser login"), "{report}");
}

on_real_keycloak!(
    the_tutorial_and_the_recipes_work,
    the_production_settings_make_a_healthy_realm,
);

/// The binary has every feature, so compiling it cannot show that a page names too few.
#[test]
fn each_program_comes_with_the_dependencies_that_it_needs() {
    const NEEDS: [(&str, &str); 10] = [
        ("axum::", "axum = "),
        ("serde::", "serde = "),
        ("tokio::", "tokio = "),
        ("tokio::signal", r#""signal""#),
        ("tracing_subscriber::", "tracing-subscriber = "),
        ("::admin::", r#""admin""#),
        (".browser_login", r#""login""#),
        (".cors(", r#""cors""#),
        (".revocation()", r#""revocation""#),
        ("Redis::", r#""redis""#),
    ];
    let tutorial = pages::read("tutorial");
    for name in pages::WITH_PROGRAMS {
        let page = pages::read(name);
        let mut manifest: Vec<_> = first_block(&tutorial, "toml").lines().collect();
        for block in pages::blocks(&page) {
            for line in block.text.lines().filter(|_| block.language == "toml") {
                manifest.retain(|old| old.split(' ').next() != line.split(' ').next());
                manifest.push(line);
            }
            for (code, dependency) in NEEDS {
                let is_needed = block.is_program() && block.text.contains(code);
                let is_named = manifest.iter().any(|line| line.contains(dependency));
                assert!(is_named || !is_needed, "{name} lacks {dependency}");
            }
        }
    }
}
