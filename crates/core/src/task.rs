use tokio::task::JoinHandle;

/// A background task, which stops when this is dropped.
#[derive(Debug)]
#[must_use = "the task stops when its handle is dropped"]
pub struct TaskHandle(JoinHandle<()>);

/// Starts `work` on the current runtime.
pub fn spawn_owned(work: impl Future<Output = ()> + Send + 'static) -> TaskHandle {
    TaskHandle(tokio::spawn(work))
}

impl Drop for TaskHandle {
    fn drop(&mut self) {
        self.0.abort();
    }
}
