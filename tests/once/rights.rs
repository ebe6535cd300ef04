//! A broker whose access rules forbid what the Kafka ledger needs.

use std::io::{Read, Write};
use std::net::TcpStream;

use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::{ApiKey, CreateAclsRequest, CreateAclsResponse, RequestHeader};
use kafka_protocol::protocol::{Decodable, Encodable};
use weir_tests::{Kafka, unique};

use crate::job::{AUDITED, Job, SHARDS, Spec};

// The protocol's codes for resource types, pattern types, operations and permissions.
const TOPIC: i8 = 2;
const CLUSTER: i8 = 4;
const TRANSACTIONAL_ID: i8 = 5;
const LITERAL: i8 = 3;
const PREFIXED: i8 = 4;
const ALL: i8 = 2;
const CREATE: i8 = 5;
const DENY: i8 = 2;
const ALLOW: i8 = 3;

/// Leaves everyone all rights to a resource but one.
fn forbid(kafka: &Kafka, operation: i8, resource: i8, pattern: i8, name: &'static str) {
    let rule = |(permission, operation)| {
        let rule = AclCreation::default().with_principal("User:*".into()).with_host("*".into());
        let rule =
            rule.with_resource_type(resource).with_resource_pattern_type(pattern).with_resource_name(name.into());
        rule.with_operation(operation).with_permission_type(permission)
    };
    let request = CreateAclsRequest::default().with_creations([(ALLOW, ALL), (DENY, operation)].map(rule).into());
    let mut frame = Vec::new();
    let header = RequestHeader::default().with_request_api_key(ApiKey::CreateAcls as i16).with_request_api_version(1);
    header.encode(&mut frame, 1).unwrap();
    request.encode(&mut frame, 1).unwrap();
    let mut broker = TcpStream::connect(kafka.address()).unwrap();
    broker.write_all(&[&(frame.len() as u32).to_be_bytes(), &frame[..]].concat()).unwrap();
    let mut length = [0; 4];
    broker.read_exact(&mut length).unwrap();
    let mut reply = vec![0; u32::from_be_bytes(length) as usize];
    broker.read_exact(&mut reply).unwrap();
    let reply = CreateAclsResponse::decode(&mut &reply[4..], 1).unwrap();
    assert!(reply.results.iter().all(|result| result.error_code == 0), "{reply:?}");
}

#[test]
fn what_the_broker_forbids_is_named_and_the_way_out_works() {
    let kafka = Kafka::private(
        "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer\n\
         allow.everyone.if.no.acl.found=true",
    );
    forbid(&kafka, CREATE, CLUSTER, LITERAL, "kafka-cluster");
    forbid(&kafka, CREATE, TOPIC, PREFIXED, "_weir.no_topics");
    let job = Job::on(&kafka, &unique("no_topics"), 4, AUDITED);
    job.feed(40);
    job.launch().finish().expect_code(1).expect_log(&[&job.internal_topic(""), "create", "help:", "dir"]);
    job.redefine(Spec { top: "checkpoint: {dir: ledger}", ..AUDITED });
    job.run_to_end();
    job.audit();

    forbid(&kafka, ALL, TRANSACTIONAL_ID, LITERAL, "*");
    let job = Job::on(&kafka, &unique("no_transactions"), 4, AUDITED);
    job.feed(40);
    job.launch().finish().expect_code(1).expect_log(&["transactions", "help:", "at_least_once"]);
    assert_eq!(job.kafka.bounds(&job.internal_topic("changelog")), vec![0..0; SHARDS as usize]);
    job.redefine(Spec { top: "checkpoint: {dir: ledger}\ndelivery: at_least_once", ..AUDITED });
    job.run_to_end();
    job.audit();
}
