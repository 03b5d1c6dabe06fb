mod chromium;
#[cfg(feature = "dev-bypass")]
mod dev_bypass;
mod pages;
#[path = "../../../task-portal/tests/cases/tab.rs"]
mod tab;
mod upgrade;
