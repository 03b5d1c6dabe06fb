use utoipa::openapi::path::{Operation, Parameter, ParameterIn};
use utoipa::openapi::request_body::RequestBody;
use utoipa::openapi::security::SecurityRequirement;
use utoipa::openapi::{Content, HttpMethod, Object, Required, Response, Schema, Type};

use self::Kind::{Flag, Integer, OptionalText, Text, Texts};

#[derive(Debug, Clone, Copy)]
enum Kind {
    Text,
    OptionalText,
    Texts,
    Integer,
    Flag,
}

type Fields = &'static [(&'static str, Kind)];

pub(super) struct Route {
    pub(super) method: HttpMethod,
    pub(super) path: &'static str,
    summary: &'static str,
    takes_bearer: bool,
    query: &'static [&'static str],
    takes: Fields,
    /// The fields of the response. A route with none redirects.
    gives: Fields,
    refusals: &'static [(u16, &'static str)],
}

const POST: Route = Route {
    method: HttpMethod::Post,
    path: "",
    summary: "",
    takes_bearer: false,
    query: &[],
    takes: &[],
    gives: &[],
    refusals: &[],
};
const GET: Route = Route {
    method: HttpMethod::Get,
    ..POST
};

const TOKENS: Fields = &[
    ("access_token", Text),
    ("refresh_token", Text),
    ("expires_in", Integer),
    ("token_type", Text),
];
const REFRESH_TOKEN: Fields = &[("refresh_token", Text)];
const MESSAGE: Fields = &[("message", Text)];
const MALFORMED: (u16, &str) = (400, "A field is missing or wrong");
const BAD_TOKEN: (u16, &str) = (401, "The token is missing, or not valid");
const KEPT_OUT: (u16, &str) = (403, "The application does not let this user in");
const TOO_MANY: (u16, &str) = (429, "Too many attempts");

pub(super) const TOKEN: &[Route] = &[
    Route {
        path: "/login",
        summary: "Log in with a password",
        takes: &[("email", Text), ("password", Text)],
        gives: TOKENS,
        refusals: &[MALFORMED, (401, "Invalid credentials"), KEPT_OUT, TOO_MANY],
        ..POST
    },
    Route {
        path: "/refresh",
        summary: "Get new tokens",
        takes: REFRESH_TOKEN,
        gives: TOKENS,
        refusals: &[MALFORMED, BAD_TOKEN, KEPT_OUT],
        ..POST
    },
    Route {
        path: "/logout",
        summary: "End the session",
        takes: REFRESH_TOKEN,
        gives: MESSAGE,
        refusals: &[MALFORMED, BAD_TOKEN],
        ..POST
    },
    Route {
        path: "/verify-session",
        summary: "Check a token",
        takes_bearer: true,
        gives: &[("valid", Flag), ("subject", Text), ("username", Text)],
        refusals: &[BAD_TOKEN, KEPT_OUT],
        ..POST
    },
    Route {
        path: "/me",
        summary: "Show the caller",
        takes_bearer: true,
        gives: &[
            ("subject", Text),
            ("username", Text),
            ("role", OptionalText),
        ],
        refusals: &[BAD_TOKEN, KEPT_OUT],
        ..GET
    },
];

pub(super) const BROWSER: &[Route] = &[
    Route {
        path: "/login",
        summary: "Go to Keycloak's login page",
        query: &["return_to", "acr_values", "max_age"],
        ..GET
    },
    Route {
        path: "/callback",
        summary: "Come back from Keycloak, and start the session",
        query: &["code", "state", "iss"],
        ..GET
    },
    Route {
        path: "/logout",
        summary: "End the session; needs the CSRF token. If the reply has a logout_url, navigate to it",
        gives: MESSAGE,
        refusals: &[(403, "CSRF check failed")],
        ..POST
    },
    Route {
        path: "/session",
        summary: "Show the session's user and CSRF token",
        gives: &[
            ("subject", Text),
            ("username", OptionalText),
            ("name", OptionalText),
            ("email", OptionalText),
            ("roles", Texts),
            ("csrf_token", OptionalText),
        ],
        refusals: &[(401, "There is no session")],
        ..GET
    },
];

pub(super) const REGISTRATION: &[Route] = &[
    Route {
        path: "/register",
        summary: "Create an account",
        takes: &[
            ("email", Text),
            ("password", Text),
            ("first_name", Text),
            ("last_name", Text),
        ],
        gives: MESSAGE,
        refusals: &[
            MALFORMED,
            KEPT_OUT,
            (409, "The e-mail address already has an account"),
            TOO_MANY,
        ],
        ..POST
    },
    Route {
        path: "/reset-password",
        summary: "Have a reset e-mail sent",
        takes: &[("email", Text)],
        gives: MESSAGE,
        refusals: &[MALFORMED, TOO_MANY],
        ..POST
    },
];

impl Route {
    pub(super) fn operation(&self) -> Operation {
        let reply = |description: &str, fields| {
            Response::builder()
                .description(description)
                .content("application/json", json(fields))
        };
        let mut operation = Operation::builder()
            .summary(Some(self.summary))
            .tag("authentication");
        operation = match self.gives {
            [] => operation.response("303", Response::new("A redirect")),
            fields => operation.response("200", reply("Done", fields)),
        };
        for (status, description) in self
            .refusals
            .iter()
            .chain(&[(503, "The request could not be checked")])
        {
            operation =
                operation.response(status.to_string(), reply(description, &[("error", Text)]));
        }
        for name in self.query {
            let parameter = Parameter::builder()
                .name(*name)
                .parameter_in(ParameterIn::Query)
                .required(Required::False);
            operation = operation.parameter(parameter.schema(Some(schema(Text))));
        }
        if !self.takes.is_empty() {
            let body = RequestBody::builder()
                .content("application/json", json(self.takes))
                .required(Some(Required::True));
            operation = operation.request_body(Some(body.build()));
        }
        if self.takes_bearer {
            operation = operation.security(SecurityRequirement::new("bearer", [""; 0]));
        }
        operation.build()
    }
}

fn json(fields: Fields) -> Content {
    let object = fields
        .iter()
        .fold(Object::builder(), |object, (name, kind)| {
            object.property(*name, schema(*kind)).required(*name)
        });
    Content::new(Some(Schema::from(object.build())))
}

fn schema(kind: Kind) -> Schema {
    match kind {
        Text => Object::with_type(Type::String).into(),
        OptionalText => Object::with_type(utoipa::openapi::schema::SchemaType::from_iter([
            Type::String,
            Type::Null,
        ]))
        .into(),
        Texts => utoipa::openapi::Array::new(schema(Text)).into(),
        Integer => Object::with_type(Type::Integer).into(),
        Flag => Object::with_type(Type::Boolean).into(),
    }
}
