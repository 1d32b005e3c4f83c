"use client";
import { type ReactNode, useSyncExternalStore } from "react";
import { billing } from "@/billing";

export function PaidOnly({ children }: { children: ReactNode }): ReactNode {
  const { status, account } = useSyncExternalStore(billing.subscribe, billing.getSnapshot, billing.getServerSnapshot);
  if (status === "loading") return <p>Loading…</p>;
  if (status === "failed") return <button onClick={billing.reload}>Try again</button>;
  return account?.active ? children : <a href="/pricing">Upgrade to see this</a>;
}
