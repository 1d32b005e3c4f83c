// A stand-in for Supabase's client. It is always signed in as the demo user of `dodo-supabase dev`.
const session = {
  access_token: process.env.NEXT_PUBLIC_DEMO_TOKEN ?? "",
  user: { id: "00000000-0000-4000-8000-000000000001" },
};

export const supabase = {
  auth: {
    getSession: async (): Promise<{ data: { session: typeof session } }> => ({ data: { session } }),
    onAuthStateChange(): void {},
  },
};
