//! JSON requests. A field that we cannot use is dropped and logged, since refusing it would break callers.

use std::borrow::Cow;

use poem::{Request, RequestBody};
use poem_openapi::{
    ApiExtractor, ApiExtractorType, ExtractParamOptions, payload,
    registry::{MetaRequest, MetaSchemaRef, Registry},
    types::{ParseFromJSON, ParseResult, ToJSON, Type},
};
use serde_json::{Map, Value};

use crate::telemetry::ignored_fields;

/// It may be left out if all of its fields may.
pub struct Body<T>(pub T);

impl<'a, T: ParseFromJSON + ToJSON> ApiExtractor<'a> for Body<T> {
    const TYPES: &'static [ApiExtractorType] = &[ApiExtractorType::RequestObject];
    type ParamType = ();
    type ParamRawType = ();

    fn register(registry: &mut Registry) {
        T::register(registry);
    }

    fn request_meta() -> Option<MetaRequest> {
        <payload::Json<T>>::request_meta().map(|meta| MetaRequest { required: empty::<T>().is_none(), ..meta })
    }

    async fn from_request(
        request: &'a Request,
        body: &mut RequestBody,
        options: ExtractParamOptions<()>,
    ) -> poem::Result<Self> {
        let bytes = body.take()?.into_vec().await?;
        if bytes.is_empty()
            && let Some(empty) = empty()
        {
            return Ok(Self(empty));
        }
        let sent: Map<String, Value> = serde_json::from_slice(&bytes).unwrap_or_default();
        let body = &mut RequestBody::new(bytes.into());
        let parsed = <payload::Json<T> as ApiExtractor>::from_request(request, body, options).await?.0;
        let kept = parsed.to_json().unwrap_or_default();
        let is_dropped = |(name, value): &(&String, &Value)| !value.is_null() && kept[name].is_null();
        ignored_fields::report(request.uri().path(), sent.iter().filter(is_dropped).map(|(name, _)| name));
        Ok(Self(parsed))
    }
}

fn empty<T: ParseFromJSON>() -> Option<T> {
    T::parse_from_json(Some(Map::new().into())).ok()
}

/// An optional field that is dropped, and not refused, if it has another type.
pub struct Loose<T>(pub Option<T>);

impl<T: Type> Type for Loose<T> {
    const IS_REQUIRED: bool = false;
    type RawValueType = Self;
    type RawElementValueType = Self;

    fn name() -> Cow<'static, str> {
        T::name()
    }

    fn schema_ref() -> MetaSchemaRef {
        T::schema_ref()
    }

    fn as_raw_value(&self) -> Option<&Self> {
        Some(self)
    }

    fn raw_element_iter<'a>(&'a self) -> Box<dyn Iterator<Item = &'a Self> + 'a> {
        Box::new(std::iter::once(self))
    }
}

impl<T: ParseFromJSON> ParseFromJSON for Loose<T> {
    fn parse_from_json(value: Option<Value>) -> ParseResult<Self> {
        Ok(Self(value.filter(|value| !value.is_null()).and_then(|value| T::parse_from_json(Some(value)).ok())))
    }
}

impl<T: ToJSON> ToJSON for Loose<T> {
    fn to_json(&self) -> Option<Value> {
        self.0.to_json()
    }
}
