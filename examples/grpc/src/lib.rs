//! The messages, client and server of `notes.proto`.

/// prost encodes `()` as a message with no fields.
pub type Empty = ();

#[derive(Clone, PartialEq, prost::Message)]
pub struct Note {
    #[prost(string, tag = "1")]
    pub text: String,
    #[prost(string, tag = "2")]
    pub author: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct NoteList {
    #[prost(message, repeated, tag = "1")]
    pub notes: Vec<Note>,
}

include!(concat!(env!("OUT_DIR"), "/notes.Notes.rs"));
