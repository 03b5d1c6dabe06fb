//! Describes the service of `notes.proto` by hand, so that building needs no `protoc`.

use tonic_build::manual::{Builder, Method, Service};

fn main() {
    let method = |name: &str, input: &str, output: &str| {
        Method::builder()
            .name(name.to_lowercase())
            .route_name(name)
            .input_type(input)
            .output_type(output)
            .codec_path("tonic_prost::ProstCodec")
            .build()
    };
    let service = Service::builder()
        .package("notes")
        .name("Notes")
        .method(method("Ping", "crate::Empty", "crate::Empty"))
        .method(method("List", "crate::Empty", "crate::NoteList"))
        .method(method("Add", "crate::Note", "crate::Note"));
    Builder::new().compile(&[service.build()]);
}
