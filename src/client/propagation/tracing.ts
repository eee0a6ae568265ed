import { type Attributes, context, isSpanContextValid, type Span, SpanStatusCode, trace } from "@opentelemetry/api";
import { messageOf, toError } from "../../text";
import { VERSION } from "../../version";

/** Runs the action in a span. Unless the application has set up OpenTelemetry, it only runs the action. */
export function traced<Value>(
  name: string,
  attributes: Attributes,
  action: (span: Span) => Promise<Value>,
): Promise<Value> {
  const span = trace.getTracer("unanim", VERSION).startSpan(name, { attributes });
  if (!isSpanContextValid(span.spanContext())) return action(span);
  return context
    .with(trace.setSpan(context.active(), span), action, undefined, span)
    .catch((error: unknown) => {
      span.recordException(toError(error));
      span.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
      throw error;
    })
    .finally(() => span.end());
}
