//! The `sql` feature, on its native backend. The end-to-end tests run the same checks under the host.

#[path = "../../../tests/guests/ledger/src/checks.rs"]
mod checks;

use dayfly_sdk::sql::Database;

#[test]
fn values_rows_faults_and_transactions_work_natively() {
    checks::all(&Database::open("app"), "BLOB").unwrap();
}

#[test]
fn each_name_and_each_thread_has_a_database_of_its_own() {
    let create = |name| Database::open(name).execute_script("CREATE TABLE t (n)").is_ok();
    assert_eq!([create("a"), create("b"), create("a")], [true, true, false]);
    assert!(std::thread::spawn(move || create("a")).join().unwrap());
}
