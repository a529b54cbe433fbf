use dayfly_sdk::prelude::*;

fn app() -> App {
    App::new([
        get("/", |_| text("Hello from Dayfly!\n")),
        get("/hello/<name>", hello),
    ])
}

fn hello(req: Request) -> Response {
    text(format!("Hello, {}!\n", req.param("name")))
}

fn main() {
    app().serve();
}

#[test]
fn it_greets_by_name() {
    let res = app().handle(Request::new(Method::GET, "/hello/Ada"));
    assert_eq!(res.status(), StatusCode::OK);
    assert_eq!(res.body().as_bytes(), Some(&b"Hello, Ada!\n"[..]));
}
