const url = process.env.NEXT_PUBLIC_BILLING_URL ?? "http://127.0.0.1:8080";

export async function GET(request: Request): Promise<Response> {
  // The service verifies the user's token, and says what that user has paid for.
  const headers = { Authorization: request.headers.get("Authorization") ?? "" };
  const reply = await fetch(`${url}/me/subscription`, { headers, cache: "no-store" });
  if (!reply.ok) return new Response("Your plan could not be checked.", { status: reply.status });
  const account = await reply.json();
  if (!account.active) return new Response("This needs a paid plan.", { status: 402 });
  return new Response(`Here is the report for the ${account.tier} tier.`);
}
