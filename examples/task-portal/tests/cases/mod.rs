mod chromium;
mod replicas;
mod tab;
