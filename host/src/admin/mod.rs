//! The admin API. A client names a route and sends a module; it never names anything on the host.

pub mod client;
mod exposition;
mod token;

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

pub use token::Token;

use crate::deploy::{Change, Deployer, Order, Refusal, State};
use crate::log::Throttle;
use crate::quota::Budget;
use crate::routes::{HEALTH, Pattern, READY};
use crate::server::{Answer, Body, Endpoint, plain, upload};

const STATUS: &str = "/v1/status";
const HISTORY: &str = "/v1/history";
const DEPLOY: &str = "/v1/deploy";
const ROLLBACK: &str = "/v1/rollback";
const UNDEPLOY: &str = "/v1/undeploy";

pub struct Admin {
    deployer: Arc<Deployer>,
    state: State,
    token: Token,
    uploads: Budget,
    complaints: Throttle,
}

/// The body of every refusal.
#[derive(Serialize, Deserialize)]
struct Failure {
    error: String,
}

struct Denial(StatusCode, String);

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Unknown(_) => StatusCode::NOT_FOUND,
            Refusal::Rejected(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Refusal::Conflict(_) => StatusCode::CONFLICT,
            Refusal::Storage(_) => StatusCode::INSUFFICIENT_STORAGE,
        };
        Self(status, refusal.to_string())
    }
}

impl Endpoint for Admin {
    fn handle(self: Arc<Self>, request: Request<Incoming>) -> Answer {
        Box::pin(async move {
            let path = request.uri().path().to_owned();
            self.clone().route(request).await.map_err(|Denial(status, error)| {
                if let Some(left_out) = self.complaints.admit() {
                    tracing::warn!("the admin API refused {path}: {error}{left_out}");
                }
                let mut response = json(status, &Failure { error });
                if status == StatusCode::UNAUTHORIZED {
                    response
                        .headers_mut()
                        .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
                }
                response
            })
        })
    }
}

impl Admin {
    pub fn new(deployer: Arc<Deployer>, state: State, token: Token) -> Self {
        if let Err(refusal) = state.recover(&deployer.host().table.load()) {
            tracing::warn!("deploys will be refused: {refusal}");
        }
        Self { deployer, state, token, uploads: Budget::default(), complaints: Throttle::default() }
    }

    async fn route(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, Denial> {
        let (head, body) = request.into_parts();
        // These take no token: whoever holds that can run code, which no probe or scraper should.
        match head.uri.path() {
            HEALTH => return Ok(plain::text(StatusCode::OK, "OK")),
            READY => return Ok(self.deployer.host().readiness()),
            "/metrics" => {
                let host = self.deployer.host();
                let page = exposition::render(&host.table.load(), &host.sandbox);
                return Ok(plain::typed(
                    StatusCode::OK,
                    "text/plain; version=0.0.4; charset=utf-8",
                    page,
                ));
            }
            _ => {}
        }
        if !self.token.admits(&head.headers) {
            return Err(Denial(StatusCode::UNAUTHORIZED, "the token is wrong or missing".into()));
        }
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let mut query: HashMap<String, String> = query.into_owned().collect();
        let bad_request = |why: String| Denial(StatusCode::BAD_REQUEST, why);
        let host = query.remove("host").map(|host| Pattern::host_name(&host));
        let host = host.transpose().map_err(|problem| bad_request(problem.to_string()))?;
        let route =
            query.remove("route").map(|route| Pattern::parse(&route).map(|route| route.on(host)));
        let route =
            route.transpose().map_err(|problem| bad_request(format!("the route {problem}")))?;

        let change = match (&head.method, head.uri.path()) {
            (&Method::GET, STATUS) => {
                return self.run(|admin| Ok(admin.deployer.status(&admin.state))).await;
            }
            (&Method::GET, HISTORY) => {
                return self
                    .run(move |admin| admin.deployer.history(&admin.state, route.as_ref()))
                    .await;
            }
            (&Method::POST, DEPLOY) => Change::Deploy(self.receive(&head.headers, body).await?),
            (&Method::POST, ROLLBACK) => Change::Rollback { to: query.remove("to") },
            (&Method::POST, UNDEPLOY) => Change::Undeploy,
            (method, path) => {
                return Err(Denial(StatusCode::NOT_FOUND, format!("there is no {method} {path}")));
            }
        };
        let route = route.ok_or_else(|| bad_request("the parameter `route` is missing".into()))?;
        let order = Order { route, change, check: query.remove("check") };
        // A misspelt `check` must not lead to a deploy without one.
        if let Some(unknown) = query.keys().next() {
            return Err(bad_request(format!("there is no parameter {unknown:?}")));
        }
        if order.route.as_str() == HEALTH {
            return Err(bad_request(format!("the host answers {HEALTH} itself")));
        }
        self.run(move |admin| admin.deployer.apply(&admin.state, &order)).await
    }

    /// Runs `work` to its end, off the request threads, even if the client leaves.
    async fn run<T: Serialize + Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<Response<Body>, Denial> {
        let finished = tokio::task::spawn_blocking(move || work(&self)).await;
        let answer = finished
            .map_err(|error| Denial(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
        Ok(json(StatusCode::OK, &answer?))
    }

    async fn receive(&self, headers: &HeaderMap, body: Incoming) -> Result<Vec<u8>, Denial> {
        let host = self.deployer.host();
        let denial = |refusal: upload::Refusal| {
            Denial(refusal.status(), refusal.explain("`max_module` under [server]"))
        };
        let mut upload =
            upload::receive(headers, body, host.limits.max_module, &self.uploads, host)
                .await
                .map_err(denial)?;
        let mut bytes = Vec::new();
        upload.stdin.read_to_end(&mut bytes).map_err(upload::Refusal::Disk).map_err(denial)?;
        Ok(bytes)
    }
}

fn json(status: StatusCode, value: &impl Serialize) -> Response<Body> {
    plain::typed(status, "application/json", serde_json::to_vec(value).unwrap_or_default())
}
