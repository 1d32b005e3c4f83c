import type { SupabaseClient } from "@supabase/supabase-js";

// Supabase adds no CORS headers for an edge function. Any origin is safe, since there are no cookies.
const cors = { "Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "*, authorization" };

/** Answers a browser's preflight, and runs `handle` for the signed-in user. `admin` has the secret key. */
export async function forCaller(request: Request, admin: SupabaseClient, handle: (user_id: string) => Promise<Response>): Promise<Response> {
  if (request.method === "OPTIONS") return new Response(null, { status: 204, headers: cors });
  const token = request.headers.get("Authorization")?.replace("Bearer ", "");
  const user = token ? (await admin.auth.getUser(token)).data.user : null;
  const fail = (error: unknown): Response => {
    console.error(error);
    return new Response("That did not work", { status: 500 });
  };
  const { body, status, headers } = user ? await handle(user.id).catch(fail) : new Response("Sign in first", { status: 401 });
  return new Response(body, { status, headers: { ...Object.fromEntries(headers), ...cors } });
}
