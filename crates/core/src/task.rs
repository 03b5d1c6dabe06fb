use tokio::task::JoinHandle;

/// The handle of a background task. The task stops when the handle is dropped, so keep it for as
/// long as the task is needed.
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
